#include "client/bucket_reads.h"

#include "base/log.h"
#include "chunk/cutter.h"
#include "net/messages.h"
#include "proto/bucket.pb.h"

namespace hither::client {
namespace {

/// So many frames in a row make a stream. The kernel's own read-ahead may arrive a little out of order.
constexpr std::uint32_t kStreamFrames = 8;
constexpr std::uint32_t kSlackFrames = 2;

/// A chunk that is begun so soon after another was streamed is taken to be the next.
constexpr Duration kStreamGap = std::chrono::seconds(1);

constexpr std::uint64_t kMostBegun = 1024;
constexpr std::size_t kMostDownloads = 128;
constexpr std::uint64_t kMostKeptBytes = 64 * kMiB;

}  // namespace

class BucketReads::Answer {
 public:
  Answer(std::vector<chunk::FrameRun> runs, ChunkRoute::OnFrames done)
      : runs_(std::move(runs)), frames_(runs_.size()), done_(std::move(done)) {}
  Answer(const Answer&) = delete;
  Answer& operator=(const Answer&) = delete;
  ~Answer() { done_(std::move(frames_)); }

  [[nodiscard]] const std::vector<chunk::FrameRun>& runs() const { return runs_; }

  /// Several threads may each fill a different run.
  void fill(std::size_t index, std::string_view stored) {
    const Result<chunk::StoredRange> range = chunk::locate(stored, runs_[index]);
    if (range && range->offset <= stored.size()) {
      const std::string_view frames = stored.substr(range->offset, range->length);
      frames_[index] = chunk::check_frames(frames, runs_[index]) ? frames : std::string_view();
    }
  }

 private:
  const std::vector<chunk::FrameRun> runs_;
  std::vector<std::string> frames_;
  const ChunkRoute::OnFrames done_;
};

void BucketReads::get(std::vector<chunk::FrameRun> runs, ChunkRoute::OnFrames done) {
  const auto answer = std::make_shared<Answer>(std::move(runs), std::move(done));
  const Instant now = BootClock::now();
  for (std::size_t index = 0; index < answer->runs().size(); ++index) {
    const chunk::FrameRun& run = answer->runs()[index];
    // The server reads many small chunks at once, which beats a request for each.
    if (run.plain_length < chunk::kMinimumSize) {
      continue;
    }
    std::unique_lock lock(mutex_);
    if (const Stored stored = take_kept(run)) {
      last_streamed_ = now;
      lock.unlock();
      answer->fill(index, *stored);
      continue;
    }
    const bool is_new = !downloads_.contains(run.digest);
    if (is_new && (downloads_.size() >= kMostDownloads || !is_streamed(run, now))) {
      continue;
    }
    Download& download = downloads_[run.digest];
    download.readers.push_back({.answer = answer, .index = index});
    download.frames_left = is_new ? chunk::frame_count(run.plain_length) - run.first : download.frames_left;
    download.frames_left -= std::min(download.frames_left, run.count);
    last_streamed_ = run.first == 0 ? last_streamed_ : now;
    lock.unlock();
    if (is_new) {
      locate(run.digest);
    }
  }
}

void BucketReads::distrust(const chunk::Digest& digest) {
  const std::scoped_lock lock(mutex_);
  kept_.erase(digest);
}

BucketReads::Stored BucketReads::take_kept(const chunk::FrameRun& run) {
  Kept* const kept = kept_.use(run.digest);
  if (kept == nullptr) {
    return nullptr;
  }
  Stored stored = kept->stored;
  kept->frames_left -= std::min(kept->frames_left, run.count);
  if (kept->frames_left == 0) {
    kept_.erase(run.digest);
  }
  return stored;
}

bool BucketReads::is_streamed(const chunk::FrameRun& run, Instant now) {
  const std::uint32_t* const begun = begun_.use(run.digest);
  if (run.first > (begun == nullptr ? 0 : *begun + kSlackFrames)) {
    return false;
  }
  const std::uint32_t reached = std::max(begun == nullptr ? 0 : *begun, run.first + run.count);
  if (reached >= kStreamFrames || (run.first == 0 && now < last_streamed_ + kStreamGap)) {
    begun_.erase(run.digest);
    return true;
  }
  begun_.put(run.digest, reached, 1);
  begun_.trim(kMostBegun);
  return false;
}

void BucketReads::locate(const chunk::Digest& digest) {
  const auto on_reply = [this, digest](const Result<net::Frame>& reply) {
    auto located = reply ? net::parse<proto::LocatedChunks>(*reply) : fail(reply.error());
    if (!located || located->chunks_size() != 1 || !located->chunks(0).has_get()) {
      finish(digest, nullptr);
      return;
    }
    gate_.start_read([this, digest, located = *std::move(located)](const BucketGate::Pass& pass) {
      finish(digest, pass ? fetch(pass, located.chunks(0)) : nullptr);
    });
  };
  gate_.when_known([this, digest, on_reply](const BucketGate::Pass& pass) {
    if (!pass) {
      finish(digest, nullptr);
      return;
    }
    proto::Digests asked;
    asked.add_digests(std::string(digest.view()));
    gate_.ask(net::make_frame(proto::VERB_LOCATE_CHUNKS, asked), on_reply);
  });
}

/// Whatever is wrong with it, the server finds out for itself when the read is passed on.
BucketReads::Stored BucketReads::fetch(const BucketGate::Pass& pass, const proto::LocatedChunk& place) {
  if (place.stored_length() > net::kMaximumFrameSize) {
    return nullptr;
  }
  Result<std::string> stored = gate_.get(pass, place.get(), place.offset(), place.stored_length());
  return stored ? std::make_shared<const std::string>(*std::move(stored)) : nullptr;
}

void BucketReads::finish(const chunk::Digest& digest, const Stored& stored) {
  std::unique_lock lock(mutex_);
  Download download = std::move(downloads_.extract(digest).mapped());
  if (stored) {
    last_streamed_ = download.readers.size() > 1 ? BootClock::now() : last_streamed_;
  }
  if (stored && download.frames_left != 0) {
    kept_.put(digest, {.stored = stored, .frames_left = download.frames_left}, stored->size());
    kept_.trim(kMostKeptBytes);
  }
  lock.unlock();
  for (Reader& reader : download.readers) {
    if (stored) {
      reader.answer->fill(reader.index, *stored);
    }
    reader.answer.reset();
  }
}

}  // namespace hither::client
