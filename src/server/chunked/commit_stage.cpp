#include "server/chunked/commit_stage.h"

#include <unordered_set>

#include "metrics/server_figures.h"
#include "net/messages.h"
#include "server/chunked/coordinator.h"

namespace hither::server {
namespace {

constexpr std::size_t kEnoughBytes = 16 * kMiB;

bool carries_chunks(const Request& request) {
  return request.frame.verb == proto::VERB_COMMIT && !request.frame.payload.empty() &&
         !request.from->peer().read_only;
}

}  // namespace

CommitStage::CommitStage(ChunkStore& chunks, ChunkWaits& waits, const VolumeOptions& options, Post post)
    : chunks_(chunks),
      waits_(waits),
      options_(options),
      post_(std::move(post)),
      thread_([this](const std::stop_token& stop) { run(stop); }) {}

bool CommitStage::must_take(const Request& request) {
  const std::uint8_t verb = request.frame.verb;
  return carries_chunks(request) ||
         (request.from->staged != 0 && verb != proto::VERB_HEARTBEAT && verb != proto::VERB_GREET);
}

void CommitStage::take(Request request) {
  ++request.from->staged;
  auto waiting = waits_.note_wait(request.from->peer().client);
  const std::scoped_lock lock(mutex_);
  // A client that reconnects during an outage sends it all again.
  std::erase_if(queue_, [](const Staged& one) { return one.request.from->closed.load(); });
  queue_.push_back({.request = std::move(request), .waiting = std::move(waiting)});
  arrived_.notify_one();
}

void CommitStage::run(const std::stop_token& stop) {
  std::unique_lock lock(mutex_);
  while (arrived_.wait(lock, stop, [this] { return !queue_.empty(); }) && !stop.stop_requested()) {
    std::vector<Request> group;
    std::vector<std::shared_ptr<void>> waiting;
    for (std::size_t bytes = 0; !queue_.empty() && bytes < kEnoughBytes; queue_.pop_front()) {
      bytes += queue_.front().request.frame.payload.size();
      group.push_back(std::move(queue_.front().request));
      waiting.push_back(std::move(queue_.front().waiting));
    }
    lock.unlock();
    pass_on(std::move(group));
    lock.lock();
  }
}

void CommitStage::pass_on(std::vector<Request> group) {
  // What is wrong with a frame is left in it, for the coordinator to find and answer.
  std::vector<VerifiedChunk> carried;
  std::vector<std::pair<net::Frame*, std::string>> lightened;
  std::vector<std::shared_ptr<Attachment>> senders;
  for (Request& request : group) {
    senders.push_back(request.from);
    auto batch = carries_chunks(request) ? net::parse<proto::Commit>(request.frame) : fail(ENODATA);
    if (auto chunks = batch ? chunks_.verify_all(batch->chunks(), request.frame.payload) : fail(ENODATA)) {
      std::ranges::move(*chunks, std::back_inserter(carried));
      batch->clear_chunks();
      lightened.emplace_back(&request.frame, batch->SerializeAsString());
    }
  }
  const auto wanted = [&] {
    return !std::ranges::all_of(senders, [](const auto& one) { return one->closed.load(); });
  };
  auto stored = waits_.outlast(wanted, [&] { return store(carried); });
  if (!stored && stored.error().code == object::kUnavailable) {
    for (const auto& sender : senders) {
      sender->closed = true;
      sender->link()->close();
    }
    return;
  }
  if (stored) {
    for (auto& [frame, message] : lightened) {
      metrics::server().chunk_bytes_received.add(frame->payload.size());
      frame->message = std::move(message);
      frame->payload = std::string();
    }
  }
  post_([group = std::move(group), pack = std::move(stored).value_or(std::nullopt)](Coordinator& to) mutable {
    if (pack) {
      std::ignore = to.index().add(*pack);  // If not, the commits fail with ENODATA, and are sent again.
    }
    for (Request& request : group) {
      if (!request.from->closed) {
        to.handle(request.from->link(), std::move(request.frame));
      }
    }
  });
  for (const auto& sender : senders) {
    --sender->staged;
  }
}

Result<std::optional<Pack>> CommitStage::store(std::vector<VerifiedChunk> carried) {
  std::vector<std::string> digests;
  std::ranges::transform(carried, std::back_inserter(digests), &VerifiedChunk::digest);
  HITHER_ASSIGN(const ChunkStore::Locations locations, chunks_.locate_all(digests));
  std::vector<VerifiedChunk> lacking;
  std::unordered_set<std::string_view> seen;
  for (std::size_t index = 0; index < digests.size(); ++index) {
    const std::optional<proto::ChunkLocation>& known = locations[index];
    if (seen.insert(digests[index]).second && !(known && chunks_.notes().is_sound(digests[index], *known))) {
      lacking.push_back(std::move(carried[index]));
    }
  }
  if (lacking.empty()) {
    return std::nullopt;
  }
  if (!options_.tenure_is_fresh()) {
    return fail(object::kUnavailable, "another server may have taken the volume");
  }
  HITHER_ASSIGN(Pack pack, chunks_.pack(lacking));
  return pack;
}

}  // namespace hither::server
