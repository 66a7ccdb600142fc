// Turns large runs of writes into chunks, and uploads those that the server lacks.

#include <future>
#include <unordered_set>

#include "chunk/cutter.h"
#include "client/chunk_upload.h"
#include "client/core.h"
#include "client/staged_run.h"
#include "net/messages.h"

namespace hither::client {
namespace {

constexpr std::size_t kLeastUpload = 1 * kMiB;

/// On the metadata connection, so that the question does not queue behind chunks.
Result<std::unordered_set<std::string>> find_missing(Core& core, std::span<const StagedRun> runs) {
  proto::Digests asked;
  for (const StagedRun& run : runs) {
    for (const StagedRun::Chunk& chunk : run.chunks()) {
      asked.add_digests(std::string(chunk.digest.view()));
    }
  }
  auto promise = std::make_shared<std::promise<Result<net::Frame>>>();
  auto reply = promise->get_future();
  Lock lock(core.mutex);
  if (!core.request(net::make_frame(proto::VERB_FIND_CHUNKS, asked),
                    [promise](Result<net::Frame> got) { promise->set_value(std::move(got)); })) {
    return fail(kDisconnected);
  }
  lock.unlock();
  HITHER_ASSIGN(const net::Frame frame, reply.get());
  HITHER_ASSIGN(const auto missing, net::parse<proto::Digests>(frame));
  return std::unordered_set(missing.digests().begin(), missing.digests().end());
}

/// Returns how many bytes were sent. Empties `runs` early, to free their memory.
Result<std::size_t> upload(Core& core, std::vector<StagedRun>& runs, chunk::Compression compression) {
  HITHER_ASSIGN(auto missing, find_missing(core, runs));
  std::vector<ChunkUpload> uploads;
  proto::PutChunks message;
  std::string payload;
  std::size_t sent = 0;
  for (const StagedRun& run : runs) {
    for (const StagedRun::Chunk& chunk : run.chunks()) {
      if (missing.erase(std::string(chunk.digest.view())) != 0) {
        append_chunk(chunk.digest, run.bytes_of(chunk), compression, *message.add_chunks(), payload);
      }
      if (payload.size() >= kLeastUpload || (!payload.empty() && missing.empty())) {
        sent += payload.size();
        uploads.emplace_back(core.bulk, std::exchange(message, {}), std::exchange(payload, {}));
      }
    }
  }
  for (const StagedRun& run : std::exchange(runs, {})) {
    for (const StagedRun::Chunk& chunk : run.chunks()) {
      core.fetcher.remember(chunk.digest, run.bytes_of(chunk));
    }
  }
  for (ChunkUpload& one : uploads) {
    HITHER_TRY(one.wait());
  }
  return sent;
}

/// Takes the lock and gives it back, as does its caller. Only this thread touches these changes meanwhile.
Result<void> prepare(Core& core, Lock& lock, std::span<Change* const> changes) {
  std::vector<StagedRun> runs;
  for (Change* change : changes) {
    StagedRun& run = runs.emplace_back(*change, *core.journal);
    lock.unlock();
    const Result<void> cut = run.read_and_cut();
    lock.lock();
    HITHER_TRY(cut);
    if (const auto tail = run.tail_offset(); tail && core.outbox.pass_tail(*change, *tail)) {
      run.drop_tail();
    }
    change->stage = Change::Stage::kUploading;
    core.wake_uploaders.notify_one();
  }
  const chunk::Compression compression = core.compression();
  lock.unlock();
  std::vector<std::vector<Placement>> placements;
  for (StagedRun& run : runs) {
    run.hash();
    placements.push_back(run.placements());
  }
  const Result<std::size_t> sent = upload(core, runs, compression);
  lock.lock();
  HITHER_TRY(sent);
  core.status.chunk_bytes_sent += *sent;
  for (std::size_t index = 0; index < changes.size(); ++index) {
    changes[index]->placements = std::move(placements[index]);
  }
  return {};
}

}  // namespace

void run_uploader(Core& core) {
  Lock lock(core.mutex);
  while (!core.stopping) {
    const bool may_try = core.channel != nullptr && BootClock::now() >= core.retry_at;
    const std::vector<Change*> changes =
        may_try ? core.outbox.take_uploads(chunk::kMaximumSize) : std::vector<Change*>();
    if (changes.empty()) {
      core.wake_uploaders.wait(lock);
      continue;
    }
    core.wake_uploaders.notify_one();
    const Result<void> prepared = prepare(core, lock, changes);
    for (Change* change : changes) {
      change->stage = prepared ? Change::Stage::kReady : Change::Stage::kSealed;
      change->may_pass_tail = false;
    }
    if (prepared) {
      core.hurry();
    } else if (prepared.error().code != kDisconnected && !core.stopping) {
      core.note_send_failure(prepared.error());
    }
  }
}

}  // namespace hither::client
