// A request claims the frames that nobody is getting before it looks for them on the disk, and a claim ends
// only when the frame is in the caches. So there is no moment at which a second request could miss both.
#include "proxy/supply.h"

#include <algorithm>

#include "base/log.h"
#include "client/chunk_messages.h"
#include "client/chunk_upload.h"
#include "net/messages.h"

namespace hither::proxy {
namespace {

/// Whatever lengths a client has claimed, the origin's reply then fits a frame.
constexpr std::uint32_t kMostFramesInFetch = 256;

void append_frame(std::vector<chunk::FrameRun>& runs, const chunk::FrameRun& of, std::uint32_t index) {
  if (!runs.empty() && runs.back().digest == of.digest && runs.back().first + runs.back().count == index &&
      runs.back().plain_length == of.plain_length) {
    ++runs.back().count;
  } else {
    runs.push_back({.digest = of.digest, .plain_length = of.plain_length, .first = index, .count = 1});
  }
}

/// Nothing unless all of them are sound.
std::vector<client::PlainFrame> copy_frames(std::string_view stored, const chunk::FrameRun& run) {
  std::vector<client::PlainFrame> frames;
  for (const std::string_view frame :
       chunk::split_frames(stored, run).value_or(std::vector<std::string_view>())) {
    frames.push_back(std::make_shared<const std::string>(frame));
  }
  return frames;
}

/// The origin hangs up on a request that is malformed, and the pool would repeat it for ever.
Result<void> check_upload(const proto::PutChunks& chunks, std::size_t payload_size) {
  std::size_t total = 0;
  for (const proto::CarriedChunk& one : chunks.chunks()) {
    if (!chunk::Digest::from_bytes(one.digest())) {
      return fail(EPROTO, "an upload has a malformed digest");
    }
    total += one.stored_length();
  }
  if (chunks.has_part() || total != payload_size || total == 0) {
    return fail(EPROTO, "an upload to a proxy must hold whole chunks");
  }
  return {};
}

}  // namespace

struct Supply::Reading {
  Runs runs;
  OnFrames done;
  std::uint64_t forgettings = 0;  ///< When it began.
  std::vector<Frame> frames;
  std::size_t awaited = 0;

  /// Returns how many bytes it has handed over.
  std::size_t finish() {
    proto::GotChunks got;
    std::size_t total = 0;
    for (const Frame& frame : frames) {
      total += frame ? frame->size() : 0;
    }
    std::string payload;
    payload.reserve(total);
    std::span<const Frame> rest = frames;
    for (const chunk::FrameRun& run : runs) {
      const std::span<const Frame> own = rest.first(run.count);
      const std::size_t before = payload.size();
      if (std::ranges::count(own, nullptr) == 0) {
        std::ranges::for_each(own, [&](const Frame& frame) { payload += *frame; });
      }
      got.add_lengths(static_cast<std::uint32_t>(payload.size() - before));
      rest = rest.subspan(run.count);
    }
    frames.clear();
    const std::size_t size = payload.size();
    done(got, std::move(payload));
    return size;
  }
};

Supply::Supply(Depot& depot, std::string volume, net::Dial origin)
    : depot_(depot), volume_(std::move(volume)), origin_(std::move(origin)) {}

void Supply::get(std::vector<chunk::FrameRun> runs, OnFrames done) {
  auto reading = std::make_shared<Reading>(std::move(runs), std::move(done), forgettings_.load());
  depot_.workers.post([self = shared_from_this(), reading = std::move(reading)] { self->look_up(reading); });
}

void Supply::look_up(const std::shared_ptr<Reading>& reading) {
  Runs missing;
  for (const chunk::FrameRun& run : claim(reading)) {
    const chunk::Digest name = cache_name(run.digest);
    for (std::uint32_t index = run.first; index < run.first + run.count; ++index) {
      if (const Frame frame = depot_.disk->get({name, index})) {
        const chunk::FrameRun found{.digest = run.digest, .first = index, .count = 1};
        hand_out(found, {&frame, 1});
        end_flights(found);
      } else {
        append_frame(missing, run, index);
      }
    }
  }
  Runs batch;
  std::uint32_t frames = 0;
  for (const chunk::FrameRun& run : missing) {
    if (frames + run.count > kMostFramesInFetch) {
      fetch(reading, std::exchange(batch, {}));
      frames = 0;
    }
    batch.push_back(run);
    frames += run.count;
  }
  if (!batch.empty()) {
    fetch(reading, batch);
  }
}

/// Returns the frames that it falls to this request to get.
Supply::Runs Supply::claim(const std::shared_ptr<Reading>& reading) {
  Runs claimed;
  std::unique_lock lock(mutex_);
  for (const chunk::FrameRun& run : reading->runs) {
    depot_.frames_asked.add(run.count);
    const chunk::Digest name = cache_name(run.digest);
    for (std::uint32_t index = run.first; index < run.first + run.count; ++index) {
      const auto flight = flights_.find({run.digest, index});
      const bool is_flying = flight != flights_.end();
      if (reading->frames.emplace_back(is_flying ? flight->second.frame
                                                 : depot_.memory->get({name, index}))) {
        continue;
      }
      flights_[{run.digest, index}].waiters.emplace_back(reading, reading->frames.size() - 1);
      ++reading->awaited;
      if (!is_flying) {
        append_frame(claimed, run, index);
      }
    }
  }
  if (reading->awaited == 0) {
    lock.unlock();
    depot_.served_bytes += reading->finish();
  }
  return claimed;
}

void Supply::fetch(const std::shared_ptr<Reading>& reading, const Runs& runs) {
  std::size_t weight = 0;
  for (const chunk::FrameRun& run : runs) {
    weight += std::min(run.count * chunk::kFrameSize, run.plain_length);
    depot_.frames_fetched.add(run.count);
  }
  const auto on_reply = [self = shared_from_this(), reading, runs](Result<net::Frame> reply) {
    if (!reply) {
      self->deliver(*reading, runs, reply);  // The workers may have finished.
      return;
    }
    self->depot_.workers.post(
        [self, reading, runs, reply = std::move(reply)] { self->deliver(*reading, runs, reply); });
  };
  origin_.request(client::make_get_chunks(runs), weight, on_reply);
}

void Supply::deliver(const Reading& reading, const Runs& runs, const Result<net::Frame>& reply) {
  const proto::GotChunks got =
      reply ? net::parse<proto::GotChunks>(*reply).value_or(proto::GotChunks()) : proto::GotChunks();
  std::string_view payload = reply ? reply->payload : std::string_view();
  depot_.fetched_bytes += payload.size();
  std::vector<std::vector<Frame>> arrived;
  for (int index = 0; const chunk::FrameRun& run : runs) {
    const std::string_view stored = payload.substr(0, index < got.lengths_size() ? got.lengths(index++) : 0);
    payload.remove_prefix(stored.size());
    hand_out(run, arrived.emplace_back(copy_frames(stored, run)));
  }
  for (std::size_t index = 0; const chunk::FrameRun& run : runs) {
    if (const std::vector<Frame>& frames = arrived[index++]; !frames.empty()) {
      const client::FrameKey first{cache_name(run.digest), run.first};
      depot_.memory->put(first, frames);
      depot_.disk->put(first, frames);
      // These may be the very frames that were to be forgotten while they were on their way.
      if (forgettings_ != reading.forgettings) {
        erase(run.digest);
      }
      end_flights(run);
    }
  }
}

/// With no frames the waiters go without, and the flights end.
void Supply::hand_out(const chunk::FrameRun& run, std::span<const Frame> frames) {
  std::vector<std::shared_ptr<Reading>> served;
  std::vector<std::shared_ptr<Reading>> complete;
  {
    const std::scoped_lock lock(mutex_);
    for (std::uint32_t step = 0; step < run.count; ++step) {
      const auto flight = flights_.find({run.digest, run.first + step});
      flight->second.frame = frames.empty() ? nullptr : frames[step];
      for (auto& [reading, place] : std::exchange(flight->second.waiters, {})) {
        reading->frames[place] = flight->second.frame;
        (--reading->awaited == 0 ? complete : served).push_back(std::move(reading));
      }
      if (frames.empty()) {
        flights_.erase(flight);
      }
    }
  }
  for (const auto& reading : complete) {
    depot_.served_bytes += reading->finish();
  }
}

void Supply::end_flights(const chunk::FrameRun& run) {
  const std::scoped_lock lock(mutex_);
  for (std::uint32_t step = 0; step < run.count; ++step) {
    flights_.erase({run.digest, run.first + step});
  }
}

void Supply::put(const proto::PutChunks& chunks, std::string payload, const std::string& client,
                 OnStored done) {
  if (const Result<void> checked = check_upload(chunks, payload.size()); !checked) {
    done(fail(checked.error()));
    return;
  }
  proto::PutChunks message;
  *message.mutable_chunks() = chunks.chunks();
  message.set_for_client(client);
  const auto bytes = std::make_shared<const std::string>(std::move(payload));
  const auto on_done = [self = shared_from_this(), message, bytes,
                        done = std::move(done)](const Result<bool>& stored) {
    if (!stored || !*stored) {
      done(stored ? fail(EAGAIN, "the server has lost a part of the upload; send it again")
                  : fail(stored.error()));
      return;
    }
    // Cached before the answer, so that whoever learns of the chunks finds them here.
    self->depot_.workers.post([self, message, bytes, done] {
      self->keep_upload(message, *bytes);
      done(proto::ChunksPut());
    });
  };
  client::ChunkUpload::send(origin_, message, bytes, client::ChunkUpload::Form::kInParts, on_done);
}

void Supply::keep_upload(const proto::PutChunks& chunks, std::string_view payload) {
  depot_.uploaded_bytes += payload.size();
  for (const proto::CarriedChunk& one : chunks.chunks()) {
    const chunk::Digest digest = chunk::Digest::from_bytes(one.digest()).value_or(chunk::Digest());
    const std::string_view stored = payload.substr(0, one.stored_length());
    payload.remove_prefix(stored.size());
    if (const Result<std::uint32_t> length = chunk::plain_length_of(stored, digest)) {
      const chunk::FrameRun whole{
          .digest = digest, .plain_length = *length, .count = chunk::frame_count(*length)};
      erase(digest);
      depot_.disk->put({cache_name(digest), 0},
                       copy_frames(stored.substr(chunk::header_length(*length)), whole));
    }
  }
}

void Supply::forget(proto::Digests digests, std::function<void()> done) {
  depot_.workers.post([self = shared_from_this(), digests = std::move(digests), done = std::move(done)] {
    for (const std::string& bytes : digests.digests()) {
      if (const auto digest = chunk::Digest::from_bytes(bytes)) {
        log::debug("dropping the chunk {}", to_hex(bytes));
        ++self->forgettings_;
        self->erase(*digest);
      }
    }
    done();
  });
}

void Supply::stop() {
  stopped_ = true;
  origin_.stop();
}

void Supply::erase(const chunk::Digest& digest) {
  const chunk::Digest name = cache_name(digest);
  depot_.memory->erase(name);
  depot_.disk->erase(name);
}

chunk::Digest Supply::cache_name(const chunk::Digest& digest) const {
  return chunk::Digest::of(std::string(digest.view()) + volume_);
}

}  // namespace hither::proxy
