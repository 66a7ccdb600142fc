#include <algorithm>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <vector>

#include "base/clock.h"
#include "base/thread_pool.h"
#include "chunk/stored_chunk.h"
#include "client/cache_file.h"
#include "client/frame_cache.h"
#include "client/lru.h"

// The files are the truth: a look-up goes to them by name, so it needs no index and sees what other
// processes have stored. The index in memory only chooses what to evict. A scan in the background builds it
// at the first put, and again after each eighth of the capacity, which is how processes that share the
// folder learn of each other's files and uses.
namespace hither::client {
namespace {

constexpr std::uint64_t kOpenFiles = 16;
constexpr std::uint64_t kScansPerCapacity = 8;
constexpr std::chrono::seconds kScanPatience{1};
constexpr std::chrono::seconds kTouchInterval{1};

class DiskCache final : public FrameCache {
 public:
  DiskCache(std::string folder, std::uint64_t capacity, std::uint32_t largest_frame)
      : folder_(std::move(folder)), capacity_(capacity), largest_frame_(largest_frame) {}

  PlainFrame get(const FrameKey& key) override {
    const SharedFile file = find(key);
    PlainFrame frame = file ? file->read(key.index) : nullptr;
    if (!frame) {
      return nullptr;
    }
    // The file first: a scan that starts after the index has the use relies on the file for it.
    if (touch_is_due(key.digest)) {
      file->touch();
    }
    const std::scoped_lock guard(mutex_);
    if (std::uint64_t* last_use = index_.use(key.digest)) {
      *last_use = ++uses_;
    }
    return frame;
  }

  bool contains(const FrameKey& key) override { return find(key) != nullptr; }

  void put(const FrameKey& first, std::span<const PlainFrame> frames) override {
    std::vector<std::string_view> views;
    for (const PlainFrame& frame : frames) {
      views.emplace_back(*frame);
    }
    store(first, views, kScanPatience);
  }

  void put_bytes(const FrameKey& first, std::string_view plain) override {
    std::vector<std::string_view> views;
    for (std::size_t offset = 0; offset < plain.size(); offset += chunk::kFrameSize) {
      views.push_back(plain.substr(offset, chunk::kFrameSize));
    }
    // A chunk comes in many pieces, and its upload waits for each.
    store(first, views, first.index == 0 ? Duration(kScanPatience) : Duration());
  }

  void erase(const chunk::Digest& digest) override {
    CacheFile::remove(folder_, digest);
    const std::scoped_lock guard(mutex_);
    open_files_.erase(digest);
    index_.erase(digest);
  }

 private:
  using SharedFile = std::shared_ptr<const CacheFile>;

  /// The value is the number of the last use by this process, or 0.
  using Index = Lru<chunk::Digest, std::uint64_t>;

  void store(const FrameKey& first, std::span<const std::string_view> frames, Duration patience) {
    while (!frames.empty() && CacheFile::estimate_cost(frames) > capacity_) {
      frames = frames.first(frames.size() - 1);
    }
    if (frames.empty() || !admit(CacheFile::estimate_cost(frames), patience)) {
      return;
    }
    // Opened afresh, because a descriptor that was kept may be of a file that has since been unlinked.
    const auto file = CacheFile::create(folder_, first.digest, largest_frame_);
    if (!file) {
      return;
    }
    const bool written = file->write(first.index, frames).has_value();
    const auto cost = file->cost();
    if (!written || !cost) {
      CacheFile::remove(folder_, first.digest);
      return;
    }
    file->touch();

    std::unique_lock lock(mutex_);
    index_.put(first.digest, ++uses_, *cost);
    last_touched_ = first.digest;
    evict_and_unlock(lock);
  }

  /// The chunk's file, if it holds the frame.
  SharedFile find(const FrameKey& key) {
    if (capacity_ == 0) {
      return nullptr;
    }
    std::unique_lock lock(mutex_);
    const SharedFile* found = open_files_.use(key.digest);
    SharedFile kept = found == nullptr ? nullptr : *found;
    lock.unlock();
    if (kept && kept->holds(key.index)) {
      return kept;
    }
    auto opened = CacheFile::open(folder_, key.digest, largest_frame_);
    if (!opened || !opened->holds(key.index)) {
      return nullptr;
    }
    auto file = std::make_shared<const CacheFile>(*std::move(opened));
    lock.lock();
    open_files_.put(key.digest, file, 1);
    const auto closed = open_files_.trim(kOpenFiles);
    lock.unlock();
    return file;
  }

  /// A run of reads from one chunk need not record each use in the file.
  bool touch_is_due(const chunk::Digest& digest) {
    const Instant now = BootClock::now();
    const std::scoped_lock guard(mutex_);
    if (last_touched_ == digest && now < next_touch_) {
      return false;
    }
    last_touched_ = digest;
    next_touch_ = now + kTouchInterval;
    return true;
  }

  /// Holds a put back while too much has been written since the folder was measured, and refuses it if the
  /// scan takes long. This is what bounds a folder that others write to.
  bool admit(std::uint64_t cost, Duration patience) {
    std::unique_lock lock(mutex_);
    const auto measured_lately = [this] {
      scan_if_due();
      return admitted_ - measured_.value_or(0) <= 2 * (capacity_ / kScansPerCapacity);
    };
    if (!scanned_.wait_for(lock, patience, measured_lately)) {
      return false;
    }
    admitted_ += cost;
    return true;
  }

  void scan_if_due() {
    if (!scanning_ && (!measured_ || admitted_ - *measured_ > capacity_ / kScansPerCapacity)) {
      scanning_ = true;
      scanner_.post([this] { scan(); });
    }
  }

  void scan() {
    std::unique_lock lock(mutex_);
    const std::uint64_t uses_before = uses_;
    const std::uint64_t admitted_before = admitted_;
    lock.unlock();
    Index other;
    for (const CacheFile::Listed& file : CacheFile::list(folder_)) {
      other.put(file.digest, 0, file.cost);
    }

    // What was used meanwhile is at the young end of the index, and is known better than the scan saw it.
    lock.lock();
    const auto& entries = index_.oldest_first();
    const auto stale = std::find_if(entries.rbegin(), entries.rend(),
                                    [&](const Index::Entry& entry) { return entry.value <= uses_before; });
    for (auto entry = stale.base(); entry != entries.end(); ++entry) {
      other.put(entry->key, entry->value, entry->cost);
    }
    std::swap(index_, other);
    evict_and_unlock(lock);

    lock.lock();
    measured_ = admitted_before;
    scanning_ = false;
    lock.unlock();
    scanned_.notify_all();
  }

  void evict_and_unlock(std::unique_lock<std::mutex>& lock) {
    const auto evicted = index_.trim(capacity_);
    for (const Index::Entry& entry : evicted) {
      open_files_.erase(entry.key);
    }
    lock.unlock();
    for (const Index::Entry& entry : evicted) {
      CacheFile::remove(folder_, entry.key);
    }
  }

  const std::string folder_;
  const std::uint64_t capacity_;
  const std::uint32_t largest_frame_;

  std::mutex mutex_;
  Lru<chunk::Digest, SharedFile> open_files_;
  Index index_;
  std::uint64_t uses_ = 0;
  std::optional<chunk::Digest> last_touched_;
  Instant next_touch_;

  std::uint64_t admitted_ = 0;             ///< The cost of all puts so far.
  std::optional<std::uint64_t> measured_;  ///< `admitted_` when the last finished scan began.
  bool scanning_ = false;
  std::condition_variable scanned_;

  /// Last, so that it finishes first: even a short-lived process leaves the folder within its bound.
  ThreadPool scanner_{1};
};

}  // namespace

std::unique_ptr<FrameCache> make_disk_cache(const std::string& folder, std::uint64_t capacity,
                                            std::uint32_t largest_frame) {
  return std::make_unique<DiskCache>(folder, capacity, largest_frame);
}

}  // namespace hither::client
