#include "client/warm.h"

#include <sys/stat.h>

#include <deque>

#include "client/calls.h"
#include "client/core.h"

namespace hither::client {
namespace {

constexpr std::uint64_t kStep = 8 * kMiB;
constexpr std::size_t kExtentsInStep = 2048;
constexpr std::size_t kStepsUnderWay = 4;

class Warmer {
 public:
  Warmer(Core& core, Call& call, const std::function<void(const Warmed&)>& progress)
      : core_(core), call_(call), progress_(progress) {}

  Result<Warmed> run(InodeId top) {
    HITHER_ASSIGN(const Attributes attributes, get_attributes(core_, call_, top));
    queue_.push_back({top, attributes.mode & S_IFMT});
    for (; !queue_.empty() && !warmed_.cache_full; queue_.pop_front()) {
      const fs::Child next = queue_.front();
      const Result<void> visited = S_ISDIR(next.type) ? visit_directory(next.inode) : visit_file(next.inode);
      // What another client removes meanwhile needs no warming.
      if (!visited && visited.error().code != ESTALE && visited.error().code != ENOENT) {
        return fail(visited.error());
      }
    }
    HITHER_TRY(start_step(0));
    return warmed_;
  }

 private:
  Result<void> visit_directory(InodeId directory) {
    std::uint64_t offset = fs::kFirstCookie;
    for (std::uint64_t before = 0; std::exchange(before, offset) != offset;) {
      HITHER_TRY(list(core_, call_, directory, offset, [&](const ListedEntry& entry) {
        if (S_ISDIR(entry.type)) {
          queue_.push_back({entry.inode, entry.type});
        } else if (S_ISREG(entry.type)) {
          // Files come before other directories, while the leases that came with the listing are cached.
          queue_.insert(queue_.begin() + 1, {entry.inode, entry.type});
        }
        offset = entry.next;
        return true;
      }));
    }
    return {};
  }

  Result<void> visit_file(InodeId file) {
    Lock lock(core_.mutex);
    HITHER_TRY(core_.ensure(lock, call_, {.inode = file, .manifest = true}));
    const std::vector<fs::Extent> extents = core_.nodes.at(file).manifest.slice();
    lock.unlock();
    for (fs::Extent extent : extents) {
      const std::uint64_t room =
          std::max(core_.options.cache_size, core_.options.memory_size) - warmed_.bytes;
      if (extent.length > room) {
        warmed_.cache_full = true;
        extent.length = static_cast<std::uint32_t>(room);
      }
      step_.push_back(extent);
      step_bytes_ += extent.length;
      warmed_.bytes += extent.length;
      if (step_bytes_ >= kStep || step_.size() >= kExtentsInStep) {
        HITHER_TRY(start_step(kStepsUnderWay));
      }
      if (warmed_.cache_full) {
        return {};
      }
    }
    ++warmed_.files;
    return {};
  }

  /// Then waits until only `keep` steps are under way.
  Result<void> start_step(std::size_t keep) {
    core_.fetcher.prefetch(step_);
    under_way_.push_back(std::exchange(step_, {}));
    step_bytes_ = 0;
    for (; under_way_.size() > keep; under_way_.pop_front()) {
      HITHER_TRY(core_.fetcher.fetch(call_, under_way_.front()));
      progress_(warmed_);
    }
    return {};
  }

  Core& core_;
  Call& call_;
  const std::function<void(const Warmed&)>& progress_;
  Warmed warmed_;
  std::deque<fs::Child> queue_;
  std::vector<fs::Extent> step_;
  std::uint64_t step_bytes_ = 0;
  std::deque<std::vector<fs::Extent>> under_way_;
};

}  // namespace

Result<Warmed> warm(Core& core, Call& call, InodeId top, const std::function<void(const Warmed&)>& progress) {
  return Warmer(core, call, progress).run(top);
}

}  // namespace hither::client
