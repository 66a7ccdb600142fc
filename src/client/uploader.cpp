// Turns large runs of writes into chunks, and uploads those that the server lacks.

#include <future>
#include <unordered_set>

#include "chunk/cutter.h"
#include "chunk/encoder.h"
#include "client/chunk_messages.h"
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
  if (core.exported) {
    return std::unordered_set(asked.digests().begin(), asked.digests().end());  // It keeps no chunks.
  }
  if (!core.request(net::make_frame(proto::VERB_FIND_CHUNKS, asked),
                    [promise](Result<net::Frame> got) { promise->set_value(std::move(got)); })) {
    return fail(kDisconnected);
  }
  lock.unlock();
  HITHER_ASSIGN(const net::Frame frame, reply.get());
  HITHER_ASSIGN(const auto missing, net::parse<proto::Digests>(frame));
  return std::unordered_set(missing.digests().begin(), missing.digests().end());
}

using Piece = std::pair<const StagedRun*, const StagedRun::Chunk&>;

/// Chunks that go to the server together.
struct Parcel {
  std::vector<Piece> pieces;
  std::size_t plain_bytes = 0;
  std::size_t stored_bytes = 0;
};

/// Shows `take` the bytes on their way. A large chunk is never in memory whole.
Result<void> copy_to_cache(Core& core, const StagedRun& run, const StagedRun::Chunk& chunk,
                           const std::function<void(std::string_view)>& take) {
  if (chunk.length < chunk::kMinimumSize) {
    HITHER_ASSIGN(const std::string plain, run.read(chunk));
    take(plain);
    core.fetcher.remember(chunk.digest, plain);
    return {};
  }
  FrameKey next{chunk.digest, 0};
  return run.read(chunk, [&](std::string_view frames) {
    take(frames);
    core.fetcher.remember_on_disk(next, frames);
    next.index += static_cast<std::uint32_t>(frames.size() / chunk::kFrameSize);
  });
}

Result<ChunkUpload> send(Core& core, Parcel& parcel, ChangeKey rank, chunk::Compression compression,
                         ChunkUpload::Form form) {
  const auto turn = core.bulk.await_upload_turn(rank);
  proto::PutChunks message;
  std::string payload;
  for (const auto& [run, chunk] : parcel.pieces) {
    chunk::Encoder encoder(chunk.length, chunk.digest, chunk.tree, compression, core.key.get());
    HITHER_TRY(copy_to_cache(core, *run, chunk, [&](std::string_view frames) { encoder.add(frames); }));
    append_stored(chunk.digest, std::move(encoder).finish(), *message.add_chunks(), payload);
  }
  parcel.stored_bytes = payload.size();
  return ChunkUpload(core.bulk, std::move(message), std::move(payload), form);
}

/// Returns how many bytes were sent.
Result<std::size_t> upload(Core& core, std::span<const StagedRun> runs, ChangeKey rank,
                           chunk::Compression compression) {
  HITHER_ASSIGN(auto missing, find_missing(core, runs));
  std::vector<Parcel> parcels;
  std::vector<Piece> present;
  for (const StagedRun& run : runs) {
    for (const StagedRun::Chunk& chunk : run.chunks()) {
      if (missing.erase(std::string(chunk.digest.view())) == 0) {
        present.emplace_back(&run, chunk);
        continue;
      }
      if (parcels.empty() || parcels.back().plain_bytes >= kLeastUpload) {
        parcels.emplace_back();
      }
      parcels.back().pieces.emplace_back(&run, chunk);
      parcels.back().plain_bytes += chunk.length;
    }
  }
  std::vector<ChunkUpload> uploads;
  for (Parcel& parcel : parcels) {
    HITHER_ASSIGN(ChunkUpload started, send(core, parcel, rank, compression, ChunkUpload::Form::kInParts));
    uploads.push_back(std::move(started));
  }
  for (const auto& [run, chunk] : present) {
    HITHER_TRY(copy_to_cache(core, *run, chunk, [](std::string_view) {}));
  }
  std::size_t sent = 0;
  for (std::size_t index = 0; index < parcels.size(); ++index) {
    HITHER_ASSIGN(const bool stored, uploads[index].wait());
    if (!stored) {
      HITHER_ASSIGN(ChunkUpload again,
                    send(core, parcels[index], rank, compression, ChunkUpload::Form::kWhole));
      HITHER_TRY(again.wait());
    }
    sent += parcels[index].stored_bytes;
  }
  return sent;
}

Result<std::size_t> hash_and_upload(Core& core, std::span<StagedRun> runs, ChangeKey rank,
                                    chunk::Compression compression) {
  for (StagedRun& run : runs) {
    HITHER_TRY(run.hash(core.key.get()));
  }
  return upload(core, runs, rank, compression);
}

/// Lets go of the lock while it works. Only this thread touches these changes meanwhile.
Result<void> prepare(Core& core, Lock& lock, std::span<Change* const> changes) {
  std::vector<StagedRun> runs;
  for (Change* change : changes) {
    StagedRun& run = runs.emplace_back(*change, *core.journal);
    lock.unlock();
    const Result<void> cut = run.cut();
    lock.lock();
    HITHER_TRY(cut);
    if (const auto tail = run.tail_offset(); tail && core.outbox.pass_tail(*change, *tail)) {
      run.drop_tail();
    }
    change->stage = Change::Stage::kUploading;
    core.wake_uploaders.notify_one();
  }
  const chunk::Compression compression = core.compression();
  const ChangeKey rank = changes.front()->key;
  lock.unlock();
  const Result<std::size_t> sent = hash_and_upload(core, runs, rank, compression);
  std::vector<std::vector<Placement>> placements;
  for (const StagedRun& run : std::exchange(runs, {})) {
    placements.push_back(run.placements());
  }
  lock.lock();
  HITHER_TRY(sent);
  core.status.chunk_bytes_sent += *sent;
  for (std::size_t index = 0; index < changes.size(); ++index) {
    changes[index]->placements = std::move(placements[index]);
  }
  return {};
}

void note_failure(Core& core, std::span<Change* const> changes, const Error& error) {
  bool any_kept = false;
  for (Change* change : changes) {
    any_kept |= !core.refuse(*change, error);
  }
  if (any_kept) {
    core.note_send_failure(error);
  }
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
      note_failure(core, changes, prepared.error());
    }
  }
}

}  // namespace hither::client
