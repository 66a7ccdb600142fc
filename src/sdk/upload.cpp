#include "sdk/upload.h"

#include "client/chunk_messages.h"
#include "client/chunk_upload.h"
#include "net/messages.h"

namespace hither::sdk {
namespace {

constexpr std::size_t kLoadBytes = 4 * kMiB;
constexpr std::size_t kLoadChunks = 1024;
constexpr std::size_t kWindowBytes = 64 * kMiB;

/// Less than this is sent sooner than asked about.
constexpr std::size_t kWorthAsking = 64 * kKiB;

/// Less than this is sent sooner than more connections are opened.
constexpr std::size_t kWorthPool = 512 * kKiB;

constexpr std::chrono::seconds kCheckGap{1};

class StoppableCall final : public client::Call {
 public:
  explicit StoppableCall(const std::atomic<bool>& stopped) : stopped_(stopped) {}
  bool interrupted(bool /*any_signal*/) override { return stopped_; }

 private:
  const std::atomic<bool>& stopped_;
};

}  // namespace

Upload::~Upload() {
  stopped_ = true;
  client::BulkPool* const started = pool(/*start=*/false);
  if (started != nullptr && loads_.empty()) {
    link_.give_back(std::move(pool_));
  } else if (started != nullptr) {
    started->stop();
  }
  loads_.clear();
}

Result<void> Upload::add(const chunk::Digest& digest, std::string_view plain) {
  if (!seen_.insert(digest).second) {
    return {};
  }
  gathered_.push_back({.digest = digest, .plain = std::string(plain)});
  gathered_bytes_ += plain.size();
  if (gathered_bytes_ >= kLoadBytes || gathered_.size() >= kLoadChunks) {
    launch();
  }
  while (bytes_in_loads_ > kWindowBytes) {
    HITHER_TRY(await_oldest());
  }
  return {};
}

Result<std::uint64_t> Upload::finish() {
  if (!gathered_.empty()) {
    launch();
  }
  while (!loads_.empty()) {
    HITHER_TRY(await_oldest());
  }
  return bytes_sent_;
}

void Upload::launch() {
  const std::size_t bytes = std::exchange(gathered_bytes_, 0);
  bytes_in_loads_ += bytes;
  loads_.push_back(
      {.bytes = bytes,
       .sent = std::async(std::launch::async, &Upload::send, this, std::exchange(gathered_, {}), bytes)});
}

Result<void> Upload::await_oldest() {
  UserCall call(link_.options());
  Instant next_check = BootClock::now() + kCheckGap;
  while (loads_.front().sent.wait_for(client::Call::kPollInterval) != std::future_status::ready) {
    if (call.interrupted(false)) {
      return fail(EINTR, "interrupted");
    }
    if (BootClock::now() >= next_check) {
      HITHER_TRY(check_on_server());
      next_check = BootClock::now() + kCheckGap;
    }
  }
  HITHER_ASSIGN(const std::size_t sent, loads_.front().sent.get());
  bytes_sent_ += sent;
  bytes_in_loads_ -= loads_.front().bytes;
  loads_.pop_front();
  return {};
}

/// A pool repeats its requests for ever, so the command connection decides when to give up.
Result<void> Upload::check_on_server() {
  client::BulkPool* const started = pool(/*start=*/false);
  if (started == nullptr) {
    return {};
  }
  UserCall call(link_.options());
  bool was_lost = false;
  client::Persistence persistence = link_.persistence();
  persistence.on_outage = [&](const hither::Error&) { was_lost = true; };
  HITHER_TRY(link_.remote().ping(call, persistence));
  if (was_lost) {
    started->reconnect();
  } else {
    started->replace_stuck();
  }
  return {};
}

Result<std::size_t> Upload::send(std::vector<Chunk> chunks, std::size_t bytes) {
  if (bytes >= kWorthAsking) {
    HITHER_TRY(keep_only_missing(chunks));
  }
  const chunk::Compression compression =
      chunk::compression_numbered(link_.remote().compression()).value_or(chunk::Compression::kNone);
  proto::PutChunks message;
  std::string payload;
  for (const Chunk& one : std::exchange(chunks, {})) {
    client::append_chunk(one.digest, one.plain, compression, *message.add_chunks(), payload, key_);
  }
  const std::size_t sent = payload.size();
  if (client::BulkPool* const bulk = sent >= kWorthPool ? pool(/*start=*/true) : nullptr) {
    using Form = client::ChunkUpload::Form;
    HITHER_ASSIGN(const bool stored, client::ChunkUpload(*bulk, message, payload, Form::kInParts).wait());
    if (!stored) {
      HITHER_TRY(client::ChunkUpload(*bulk, std::move(message), std::move(payload), Form::kWhole).wait());
    }
  } else if (sent != 0) {
    HITHER_TRY(exchange(net::make_frame(proto::VERB_PUT_CHUNKS, message, std::move(payload))));
  }
  return sent;
}

Result<void> Upload::keep_only_missing(std::vector<Chunk>& chunks) {
  proto::Digests asked;
  for (const Chunk& one : chunks) {
    asked.add_digests(std::string(one.digest.view()));
  }
  HITHER_ASSIGN(const net::Frame reply, exchange(net::make_frame(proto::VERB_FIND_CHUNKS, asked)));
  HITHER_ASSIGN(const auto answer, net::parse<proto::Digests>(reply));
  const std::unordered_set<std::string_view> missing(answer.digests().begin(), answer.digests().end());
  std::erase_if(chunks, [&](const Chunk& one) { return !missing.contains(one.digest.view()); });
  return {};
}

Result<net::Frame> Upload::exchange(const net::Frame& request) {
  StoppableCall call(stopped_);
  return link_.remote().exchange(request, call, link_.persistence());
}

client::BulkPool* Upload::pool(bool start) {
  const std::scoped_lock lock(mutex_);
  if (!pool_ && start && !stopped_) {
    pool_ = link_.take_pool();
  }
  return pool_.get();
}

}  // namespace hither::sdk
