#include "client/fetcher.h"

#include <algorithm>

#include "base/log.h"
#include "chunk/key.h"
#include "chunk/range_name.h"
#include "client/chunk_messages.h"
#include "metrics/mount_figures.h"
#include "net/messages.h"

namespace hither::client {
namespace {

using chunk::kFrameSize;

constexpr std::size_t kRequestBytes = 512 * kKiB;
constexpr std::size_t kMaximumUnderWay = 64 * kMiB;
constexpr std::size_t kMaximumToStore = 32 * kMiB;
constexpr std::uint64_t kMaximumReach = 48 * kMiB;

/// What a frame costs besides its bytes, so that tiny ones are bounded too.
constexpr std::size_t kFrameOverhead = 256;

std::size_t cost_of(const chunk::FrameRun& run) {
  return std::min<std::size_t>(run.count * kFrameSize, run.plain_length - run.first * kFrameSize) +
         run.count * kFrameOverhead;
}

std::vector<chunk::FrameRun> split(std::span<const chunk::FrameRun> runs, std::uint32_t most_frames) {
  std::vector<chunk::FrameRun> pieces;
  for (const chunk::FrameRun& run : runs) {
    for (std::uint32_t done = 0; done < run.count; done += most_frames) {
      pieces.push_back(
          {run.digest, run.plain_length, run.first + done, std::min(most_frames, run.count - done)});
    }
  }
  return pieces;
}

std::vector<std::string> cut_into_frames(std::string_view bytes) {
  std::vector<std::string> frames;
  for (std::size_t offset = 0; offset < bytes.size(); offset += kFrameSize) {
    frames.emplace_back(bytes.substr(offset, kFrameSize));
  }
  return frames;
}

std::vector<PlainFrame> to_shared(std::vector<std::string> plain) {
  std::vector<PlainFrame> frames;
  frames.reserve(plain.size());
  for (std::string& frame : plain) {
    frames.push_back(std::make_shared<const std::string>(std::move(frame)));
  }
  return frames;
}

template <typename Visit>
void for_each_frame(std::span<const fs::Extent> extents, Visit visit) {
  for (const fs::Extent& extent : extents) {
    for (std::uint64_t index = extent.source / kFrameSize;
         !extent.staged() && index * kFrameSize < extent.source + extent.length; ++index) {
      visit(extent, FrameKey{extent.chunk, static_cast<std::uint32_t>(index)});
    }
  }
}

}  // namespace

Fetcher::Fetcher(BulkPool& bulk, const Options& options)
    : bulk_(bulk),
      memory_(make_memory_cache(options.memory_size)),
      disk_(make_disk_cache(options.cache_folder, options.cache_size)),
      reach_(std::min(kMaximumReach, std::max(options.memory_size, options.cache_size) / 2)) {}

void Fetcher::use_key(VolumeKey key) {
  key_ = std::move(key);
  if (key_) {
    disk_ = make_masked_cache(std::move(disk_), key_->cache_mask());
  }
}

Result<void> Fetcher::read(Call& call, std::span<const fs::Extent> extents, std::uint64_t start,
                           std::span<char> out, const std::function<void()>& on_miss) {
  bool whole = true;
  const auto copy = [&](const fs::Extent& extent, const FrameKey& key, const PlainFrame& frame) {
    const std::uint64_t frame_start = std::uint64_t{key.index} * kFrameSize;
    const std::uint64_t from = std::max(extent.source, frame_start);
    const std::uint64_t to = std::min(extent.source + extent.length, frame_start + kFrameSize);
    whole &= frame && frame->size() >= to - frame_start;
    if (whole) {
      frame->copy(&out[extent.offset - start + from - extent.source], to - from, from - frame_start);
    }
  };

  std::vector<std::tuple<const fs::Extent*, FrameKey, std::shared_ptr<Slot>>> awaited;
  Runs runs;
  for_each_frame(extents, [&](const fs::Extent& extent, const FrameKey& key) {
    PlainFrame frame = memory_->get(key);
    if (frame) {
      metrics::mount().memory_hits.add();
    } else {
      call.will_block();
      frame = disk_->get(key);
      (frame ? metrics::mount().disk_hits : metrics::mount().misses).add();
      // A reader that wants only a part of a frame is likely to come back for the rest.
      if (frame && out.size() < 2 * std::size_t{kFrameSize}) {
        memory_->put(key, {&frame, 1});
      }
    }
    if (!frame) {
      const std::scoped_lock lock(mutex_);
      frame = memory_->get(key);  // It may have arrived since.
      if (!frame) {
        awaited.emplace_back(&extent, key, claim(key, extent.chunk_length, runs));
        return;
      }
    }
    copy(extent, key, frame);
  });
  if (Runs trailer = claim_trailer(runs); !trailer.empty()) {
    // With no weight, both take one connection, and so does the next read.
    send(runs, 0);
    send(std::move(trailer), 0);
  } else {
    request(runs);
  }
  if (!runs.empty()) {
    on_miss();
  }

  const Instant began = awaited.empty() ? Instant() : BootClock::now();
  for (const auto& [extent, key, slot] : awaited) {
    HITHER_TRY(await(call, *slot));
    copy(*extent, key, slot->frame);
    last_wait_ = BootClock::now() - began;
  }
  return whole ? Result<void>() : fail(EIO);
}

Result<void> Fetcher::await(Call& call, const Slot& slot) {
  std::unique_lock lock(mutex_);
  while (!arrived_.wait_for(lock, Call::kPollInterval, [&] { return slot.done; })) {
    if (call.interrupted(false)) {
      return fail(EINTR, "interrupted");
    }
  }
  return slot.frame ? Result<void>() : fail(EIO, "a chunk cannot be read; see the server's log");
}

Result<void> Fetcher::fetch(Call& call, std::span<const fs::Extent> extents) {
  Runs runs;
  std::vector<std::shared_ptr<Slot>> awaited;
  for_each_frame(extents, [&](const fs::Extent& extent, const FrameKey& key) {
    if (!memory_->contains(key) && !disk_->contains(key)) {
      const std::scoped_lock lock(mutex_);
      awaited.push_back(claim(key, extent.chunk_length, runs));
    }
  });
  request(runs);
  for (const auto& slot : awaited) {
    HITHER_TRY(await(call, *slot));
  }
  return {};
}

bool Fetcher::prefetch(std::span<const fs::Extent> extents) {
  Runs runs;
  bool room = true;
  for_each_frame(extents, [&](const fs::Extent& extent, const FrameKey& key) {
    if (room && !memory_->contains(key) && !disk_->contains(key)) {
      const std::scoped_lock lock(mutex_);
      room = bytes_under_way_ < kMaximumUnderWay;
      if (room && !memory_->contains(key)) {
        claim(key, extent.chunk_length, runs);
      }
    }
  });
  request(runs);
  return room;
}

std::shared_ptr<Fetcher::Slot> Fetcher::claim(const FrameKey& key, std::uint32_t chunk_length, Runs& runs) {
  std::shared_ptr<Slot>& slot = under_way_[key];
  if (!slot) {
    slot = std::make_shared<Slot>();
    const chunk::FrameRun frame{key.digest, chunk_length, key.index, 1};
    if (bytes_under_way_ == 0) {
      gauge_.note_busy(BootClock::now());
    }
    bytes_under_way_ += cost_of(frame);
    if (!runs.empty() && runs.back().digest == key.digest &&
        runs.back().first + runs.back().count == key.index && cost_of(runs.back()) < kRequestBytes) {
      ++runs.back().count;
    } else {
      runs.push_back(frame);
    }
  }
  return slot;
}

/// BBR paces a connection by the most that it has lately carried in a round trip. One that carries only small
/// reads, one at a time, so settles on spreading each over half a round trip. Now and then, the frames that
/// follow a read trail it to show that the path takes more.
Fetcher::Runs Fetcher::claim_trailer(const Runs& missed) {
  constexpr Duration kLongRoundTrip = std::chrono::milliseconds(10);
  constexpr std::uint32_t kSmallReadFrames = 2;
  constexpr std::uint32_t kTrailerFrames = 4;
  constexpr unsigned kMissesPerTrailer = 16;
  if (reach_ == 0 || missed.size() != 1 || missed.front().count > kSmallReadFrames ||
      round_trip_.load() < kLongRoundTrip) {
    return {};
  }
  // Then the link is slow, or full, and would only be held up.
  if (last_wait_.load() > 2 * round_trip_.load()) {
    return {};
  }
  const chunk::FrameRun& run = missed.front();
  const std::uint32_t end = run.first + run.count + kTrailerFrames;
  // The first few may be all there are, or the start of a stream, which reading ahead serves better.
  if (end > chunk::frame_count(run.plain_length) || small_misses_++ % kMissesPerTrailer != 3) {
    return {};
  }
  Runs trailer;
  for (FrameKey key{run.digest, run.first + run.count}; key.index < end; ++key.index) {
    if (!memory_->contains(key) && !disk_->contains(key)) {
      const std::scoped_lock lock(mutex_);
      claim(key, run.plain_length, trailer);
    }
  }
  return trailer;
}

void Fetcher::request(const Runs& runs) {
  // A cold connection delivers little in its first round trips, so even a modest fetch is spread out.
  constexpr std::size_t kSpread = 8;
  constexpr std::size_t kLeastShare = 32 * kKiB;
  std::size_t total = 0;
  for (const chunk::FrameRun& run : runs) {
    total += cost_of(run);
  }
  const std::size_t share = std::clamp(total / kSpread, kLeastShare, kRequestBytes);
  // A small read that straddles two frames stays one request.
  const Runs pieces = split(runs, std::max(2U, static_cast<std::uint32_t>(share / kFrameSize)));
  for (auto next = pieces.begin(); next != pieces.end();) {
    Runs asked;
    std::size_t weight = 0;
    for (; next != pieces.end() && weight < share; ++next) {
      weight += cost_of(*next);
      asked.push_back(*next);
    }
    send(std::move(asked), weight);
  }
}

void Fetcher::send(Runs runs, std::size_t weight) {
  net::Frame request = make_get_chunks(runs);
  bulk_.request(std::move(request), weight, [this, runs = std::move(runs)](Result<net::Frame> reply) {
    decoders_.post([this, runs, reply = std::move(reply)] { deliver(runs, reply); });
  });
}

void Fetcher::deliver(const Runs& runs, const Result<net::Frame>& reply) {
  const auto got = reply ? net::parse<proto::GotChunks>(*reply) : fail(reply.error());
  std::string_view payload = reply ? reply->payload : std::string_view();
  bytes_fetched_ += payload.size();
  int failures = 0;
  for (int index = 0; const chunk::FrameRun& run : runs) {
    const std::string_view stored =
        payload.substr(0, got && index < got->lengths_size() ? got->lengths(index++) : 0);
    payload.remove_prefix(stored.size());
    if (got && stored.empty() && failures < got->failures_size()) {
      settle(run, fail(got->failures(failures++)));
      continue;
    }
    // An export's bytes come as they are, and end early where the file does.
    if (!stored.empty() && !key_ && chunk::RangeName::in(run.digest)) {
      settle(run, cut_into_frames(stored.substr(0, std::size_t{run.count} * kFrameSize)));
      continue;
    }
    auto plain = got ? chunk::decode(stored, run, key_.get()) : fail(got.error());
    if (!plain && !stored.empty()) {
      if (bulk_.distrust(*reply, run.digest)) {
        send({run}, cost_of(run));
        continue;
      }
      report_damage(run.digest);
    }
    settle(run, std::move(plain));
  }
}

void Fetcher::settle(const chunk::FrameRun& run, Result<std::vector<std::string>> plain) {
  std::vector<PlainFrame> frames;
  if (plain) {
    frames = to_shared(*std::move(plain));
    memory_->put({run.digest, run.first}, frames);
  } else if (plain.error().code != ESHUTDOWN && plain.error().code != ESTALE) {
    log::error("cannot read chunk {} from the server: {}", to_hex(run.digest.view()),
               plain.error().describe());
  }
  {
    const std::scoped_lock lock(mutex_);
    for (std::uint32_t offset = 0; offset < run.count; ++offset) {
      *under_way_.extract({run.digest, run.first + offset}).mapped() = {
          true, offset < frames.size() ? frames[offset] : nullptr};
    }
    bytes_under_way_ -= cost_of(run);
    gauge_.note_delivered(cost_of(run), BootClock::now(), round_trip_);
    window_ = gauge_.window();
  }
  arrived_.notify_all();
  store_on_disk({run.digest, run.first}, std::move(frames));
}

/// The server checks what it serves only for accidents. Once told of a forgery, it takes a new copy.
void Fetcher::report_damage(const chunk::Digest& digest) {
  bulk_.request(make_damage_report(digest), 0, [](const Result<net::Frame>&) {});
}

void Fetcher::remember(const chunk::Digest& digest, std::string_view plain) {
  std::vector<PlainFrame> frames = to_shared(cut_into_frames(plain));
  if (plain.size() < kMiB) {
    memory_->put({digest, 0}, frames);
  }
  store_on_disk({digest, 0}, std::move(frames));
}

void Fetcher::store_on_disk(const FrameKey& first, std::vector<PlainFrame> frames) {
  if (frames.empty()) {
    return;
  }
  const std::size_t cost = frames.size() * (frames.front()->size() + kFrameOverhead);
  if (bytes_to_store_ > kMaximumToStore) {
    disk_->put(first, frames);
    return;
  }
  bytes_to_store_ += cost;
  disk_writer_.post([this, first, cost, frames = std::move(frames)] {
    disk_->put(first, frames);
    bytes_to_store_ -= cost;
  });
}

}  // namespace hither::client
