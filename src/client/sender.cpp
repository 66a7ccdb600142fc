// Commits the outbox in batches, several at a time. The bytes of small writes ride along.

#include <algorithm>
#include <unordered_set>

#include "client/chunk_messages.h"
#include "client/core.h"
#include "client/staged_run.h"
#include "net/messages.h"

namespace hither::client {
namespace {

using namespace std::chrono_literals;

/// How long changes collect when nobody waits for them, and how long a run of writes may stay open.
constexpr Duration kLinger = 25ms;
constexpr Duration kRunLifetime = 500ms;
constexpr Duration kIdleCheck = 1s;
constexpr std::size_t kMaximumInFlight = 6 * kMiB;

/// A server whose objects cost a request each asks for fewer, larger batches.
Duration linger(const Core& core) {
  return std::clamp<Duration>(std::chrono::milliseconds(core.vitals.linger_ms()), kLinger, kRunLifetime);
}

class Batch {
 public:
  /// Under the lock.
  Batch(Core& core, std::vector<Change*> changes)
      : core_(core), changes_(std::move(changes)), round_(core.send_round), compression_(core.compression()) {
    message_.set_batch(++core.batches_sent);
    fs::RangeSet covers;
    for (const Change* change : changes_) {
      if (!change->is_withdrawn()) {
        *message_.add_operations() = change->operation;
        message_.set_awaited(change->verdict != nullptr);
      }
      for (const Change::Record& record : change->records) {
        covers.add(record.id, record.id + 1);
      }
      if (change->has_bytes() && !change->is_large()) {
        riders_.emplace_back(*change, *core.journal);
      }
    }
    covers.add_to(*message_.mutable_covers());
  }

  /// Without the lock.
  Result<void> encode_riders() {
    std::unordered_set<chunk::Digest> carried;
    for (StagedRun& run : riders_) {
      HITHER_TRY(run.cut());
      HITHER_TRY(run.hash(core_.key.get()));
      for (const StagedRun::Chunk& chunk : run.chunks()) {
        if (carried.insert(chunk.digest).second) {
          HITHER_ASSIGN(const std::string plain, run.read(chunk));
          append_chunk(chunk.digest, plain, compression_, *message_.add_chunks(), payload_, core_.key.get());
          core_.fetcher.remember(chunk.digest, plain);
        }
      }
    }
    return {};
  }

  [[nodiscard]] bool taken_back() const { return round_ != core_.send_round; }

  /// Under the lock, unless taken back.
  void send() {
    auto rider = riders_.begin();
    for (int index = 0; Change * change : changes_) {
      if (change->is_withdrawn()) {
        continue;
      }
      proto::Operation& operation = *message_.mutable_operations(index++);
      if (!change->has_bytes()) {
        continue;
      }
      if (!change->is_large()) {
        change->placements = rider++->placements();
      }
      fs::Manifest joined;
      for (const Placement& placement : change->placements) {
        joined.insert(placement.stored);
      }
      for (const fs::Extent& extent : joined.slice()) {
        fs::to_message(extent, *operation.mutable_write()->add_extents());
      }
    }
    core_.status.chunk_bytes_sent += payload_.size();
    ++core_.status.batches;
    net::Frame frame = net::make_frame(proto::VERB_COMMIT, message_, std::move(payload_));
    const std::size_t size = frame.message.size() + frame.payload.size();
    core_.bytes_in_flight += size;
    core_.request(std::move(frame), [&core = core_, round = round_, batch = message_.batch(),
                                     size](const Result<net::Frame>& reply) {
      if (round == core.send_round) {
        finish(core, batch, size, reply ? net::parse<proto::Committed>(*reply) : fail(reply.error()));
      }
    });
  }

 private:
  static void take_refusal(Core& core, std::uint64_t batch, const Error& error) {
    Change* change = core.outbox.first_in(batch);
    const bool awaited = change != nullptr && change->verdict;
    // Sending the chunks again cures ENODATA, so no program need hear of it.
    const bool chunks_lost = error.code == ENODATA && (!awaited || change->has_bytes());
    // A refusal can overtake an earlier batch that waits for leases. A new connection finds out its fate.
    if (batch == core.batches_acknowledged + 1 && error.code != EALREADY) {
      take_back_batches(core, chunks_lost);
      if (awaited && !chunks_lost) {
        core.refuse(*change, error);
      }
    } else {
      core.disconnect();
    }
    if (!awaited && !chunks_lost) {
      core.note_send_failure(error);
    }
  }

  static void finish(Core& core, std::uint64_t batch, std::size_t size,
                     const Result<proto::Committed>& reply) {
    if (reply) {
      for (const proto::Conflict& conflict : reply->conflicts()) {
        core.note_conflict(conflict);
      }
      *core.vitals.mutable_usage() = reply->usage();
      core.bytes_in_flight -= size;
      core.acknowledge(batch);
      if (!reply->conflicts().empty() && !core.recovering) {
        core.begin_recovery();
      }
    } else if (reply.error().code == ENOLCK) {
      core.begin_recovery();
    } else if (reply.error().code != kDisconnected) {
      take_refusal(core, batch, reply.error());
    }
    if (core.outbox.has_unsent()) {
      core.wake_sender.notify_one();
    }
  }

  Core& core_;
  std::vector<Change*> changes_;
  std::uint64_t round_;
  chunk::Compression compression_;
  proto::Commit message_;
  std::vector<StagedRun> riders_;
  std::string payload_;
};

/// False if nothing could go.
bool send_batch(Core& core, Lock& lock) {
  // After a failure, changes that need no space still go: removing files is how a full disk is cured.
  const bool backing_off = BootClock::now() < core.retry_at;
  if (backing_off && (!core.send_failure || !is_lack_of_room(*core.send_failure))) {
    return false;
  }
  if (backing_off) {
    for (const InodeId inode : core.outbox.cancel_last_writes_of_deleted()) {
      if (Node* node = core.nodes.find(inode)) {
        node->forget_manifest();
      }
    }
  }
  const bool over_quota = backing_off && core.send_failure->code == EDQUOT;
  std::vector<Change*> changes = core.outbox.take_batch(core.batches_sent + 1, !backing_off, over_quota);
  if (changes.empty()) {
    return false;
  }
  Batch batch(core, std::move(changes));
  lock.unlock();
  const Result<void> encoded = batch.encode_riders();
  lock.lock();
  if (batch.taken_back()) {
    return true;
  }
  if (encoded) {
    batch.send();
  } else {
    // Earlier batches may still be applied. A new connection finds out which.
    core.note_send_failure(encoded.error());
    core.disconnect();
  }
  return true;
}

}  // namespace

void take_back_batches(Core& core, bool chunks_lost) {
  core.outbox.unsend(chunks_lost);
  core.batches_sent = core.batches_acknowledged;
  core.bytes_in_flight = 0;
  ++core.send_round;
}

void run_sender(Core& core) {
  Lock lock(core.mutex);
  Instant due;
  while (!core.stopping) {
    if (!core.outbox.has_unsent()) {
      core.hurried = false;
      core.wake_sender.wait_for(lock, kIdleCheck);
      due = BootClock::now() + linger(core);
      continue;
    }
    const Instant now = BootClock::now();
    if (!core.hurried && now < due) {
      core.wake_sender.wait_for(lock, due - now);
      continue;
    }
    core.outbox.seal_born_before(now - kRunLifetime);
    if (core.outbox.has_uploads()) {
      core.wake_uploaders.notify_one();
    }
    const bool hurried = std::exchange(core.hurried, false);
    const ChangeKey newest = core.last_operation;
    due = now + linger(core);
    bool more = true;
    while (more && core.channel != nullptr && core.bytes_in_flight < kMaximumInFlight && !core.stopping) {
      // What arrives meanwhile waits for the next turn, or a busy writer would get a batch for each change.
      more = send_batch(core, lock) && core.outbox.has_unsent_up_to(newest);
    }
    if (more && core.channel != nullptr) {
      core.wake_sender.wait_for(lock, kLinger);
      core.hurried |= hurried;
    }
  }
}

}  // namespace hither::client
