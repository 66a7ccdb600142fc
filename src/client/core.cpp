#include "client/core.h"

#include "base/log.h"
#include "client/local_transaction.h"
#include "client/policy_checks.h"
#include "fs/rules.h"
#include "fs/time.h"

namespace hither::client {
namespace {

constexpr std::size_t kMaximumUnsentChanges = 65536;
constexpr std::size_t kConflictsKept = 100;
constexpr auto kRetryDelay = std::chrono::seconds(1);

/// Points the manifest at the chunks, wherever it still shows the bytes that were staged.
void replace_staged(fs::Manifest& manifest, const Placement& placement) {
  for (const fs::Extent& current : manifest.slice(placement.staged.offset, placement.staged.end())) {
    if (current == placement.staged.clipped(current.offset, current.end())) {
      manifest.insert(placement.stored.clipped(current.offset, current.end()));
    }
  }
}

Options settle_caches(Options options) {
  if (options.no_cache) {
    options.cache_size = 0;
    options.memory_size = 0;
  }
  return options;
}

}  // namespace

Core::Core(net::Dial dial_server, Options chosen, std::string session_secret)
    : dial(std::move(dial_server)),
      options(settle_caches(std::move(chosen))),
      secret(std::move(session_secret)),
      session(fs::session_with_secret(secret)),
      bulk(dial, options.routes),
      fetcher(bulk, options) {}

Core::~Core() {
  {
    const std::scoped_lock lock(mutex);
    stopping = true;
  }
  for (auto* sleeper : {&wake_keeper, &wake_sender, &wake_uploaders, &wake_returner}) {
    sleeper->notify_all();
  }
  stop_bulk();
  threads.clear();
}

void Core::use_key(VolumeKey volume_key) {
  key = std::move(volume_key);
  fetcher.use_key(key);
}

Result<void> Core::wait_for_room(Lock& lock, Call& call, bool adds_bytes) {
  const auto has_room = [this] {
    const std::uint64_t unsent = journal->end() - outbox.oldest_position().value_or(journal->end());
    return outbox.empty() || (unsent < options.dirty_size && outbox.size() < kMaximumUnsentChanges);
  };
  if (adds_bytes && send_failure && send_failure->code == ENOSPC) {
    return fail(*send_failure);
  }
  if (has_room()) {
    return {};
  }
  // Unlike seal_all(), this lets a large run pass its tail on, which keeps the cuts of a stream in place.
  outbox.seal_born_before(Instant::max());
  hurry();
  ++status.server_waits;
  HITHER_TRY(wait(lock, call, [&] { return has_room() || send_failure; }));
  // Removing files must work when the server is full, so only new bytes are refused.
  const bool refused = !has_room() && (adds_bytes || outbox.size() >= 2 * kMaximumUnsentChanges);
  return refused ? fail(send_failure.value_or(Error())) : Result<void>();
}

Result<void> Core::submit(Outbox::Entry entry, std::string_view data) {
  proto::Operation& operation = entry.operation;
  HITHER_TRY(check_allowed(*this, operation));
  operation.set_id(last_operation + 1);
  if (!operation.has_time()) {
    *operation.mutable_time() = fs::wall_time();
  }
  LocalTransaction transaction(nodes, budgets, [&]() -> Result<std::uint64_t> {
    const Result<void> settled = settle_journal();
    Result<std::uint64_t> position =
        settled ? journal->append(operation.SerializeAsString(), data) : fail(settled.error());
    if (position || !operation.has_remove() || channel == nullptr || !is_lack_of_room(position.error())) {
      return position;
    }
    owed_records.push_back(operation);
    return journal->end();
  });
  HITHER_TRY(fs::apply(transaction, session, operation));
  if (transaction.position() == 0) {
    return {};
  }
  if (operation.has_create()) {
    clear_new_inode(*this, operation.create());
  }
  ++last_operation;
  entry.position = transaction.position();
  const bool was_idle = !outbox.has_unsent();
  const InodeId awaited = write_through ? fs::inodes_changed_by(operation).front() : kNoInode;
  outbox.add(std::move(entry), BootClock::now());
  if (awaited != kNoInode) {
    // The call may fail before it confirms, and a refusal must still not be sent again for ever.
    outbox.await(awaited);
  }
  if (const InodeId orphan = transaction.orphaned(); orphan != kNoInode) {
    Node& node = nodes.at(orphan);
    if (!node.deleted) {
      open.files.at(orphan).pinned = true;
    } else if (outbox.cancel_content(orphan)) {
      node.forget_manifest();
    }
  }
  if (was_idle) {
    wake_sender.notify_one();
  }
  if (outbox.has_uploads()) {
    wake_uploaders.notify_one();
  }
  return {};
}

Result<void> Core::confirm(Lock& lock, Call& call, InodeId inode) {
  if (!write_through) {
    return {};
  }
  const std::shared_ptr<const Verdict> verdict = outbox.await(inode);
  const Result<void> flushed = flush(lock, call, inode);
  return *verdict ? flushed : *verdict;
}

bool Core::refuse(Change& change, const Error& error) {
  if (!change.verdict) {
    return false;
  }
  *change.verdict = fail(error);
  outbox.withdraw(change);
  // The cache shows the change.
  if (!recovering) {
    begin_recovery();
  }
  hurry();
  return true;
}

Result<void> Core::settle_journal() {
  for (; !owed_records.empty(); owed_records.pop_front()) {
    if (outbox.holds(owed_records.front().id())) {
      HITHER_TRY(journal->append(owed_records.front().SerializeAsString(), {}));
    }
  }
  return {};
}

Result<void> Core::flush(Lock& lock, Call& call, InodeId inode) {
  const ChangeKey last = inode == kNoInode ? outbox.seal_all() : outbox.seal(inode);
  const auto sent = [&] { return inode == kNoInode ? !outbox.holds(last) : !outbox.holds(inode, last); };
  if (sent()) {
    return {};
  }
  retry_at = {};
  hurry();
  ++status.server_waits;
  const std::uint64_t failures = send_failures;
  HITHER_TRY(wait(lock, call, [&] { return sent() || send_failures != failures; }));
  return sent() ? Result<void>() : fail(send_failure.value_or(Error()));
}

void Core::hurry() {
  hurried = true;
  wake_sender.notify_one();
  if (outbox.has_uploads()) {
    wake_uploaders.notify_one();
  }
}

void Core::acknowledge(std::uint64_t batch) {
  batches_acknowledged = batch;
  for (const Change& change : outbox.acknowledge(batch)) {
    if (Node* node = nodes.find(change.inodes.front())) {
      for (const Placement& placement : change.placements) {
        replace_staged(node->manifest, placement);
      }
    }
    for (const InodeId inode : change.inodes) {
      erase_if_unneeded(inode);
    }
    if (change.has_bytes()) {
      send_failure.reset();
    }
  }
  if (outbox.empty()) {
    send_failure.reset();
  }
  if (auto discard = journal->discard_before(outbox.oldest_position().value_or(journal->end() + 1))) {
    janitor.post(std::move(discard));
  }
  changed.notify_all();
  if (recovering || !recalls.empty() || !flushes.empty()) {
    wake_returner.notify_one();
  }
}

void Core::note_conflict(const proto::Conflict& conflict) {
  log::warn("conflict: {}", conflict.message());
  if (const Change* change = outbox.first_in(conflict.batch()); change != nullptr && change->verdict) {
    *change->verdict = fail(EIO, conflict.message());
  }
  for (std::vector<std::string>* list : {&status.conflicts, &unreported}) {
    while (list->size() >= kConflictsKept) {  // Adopted journals may have brought more.
      list->erase(list->begin());
    }
    list->push_back(conflict.message());
  }
  for (auto& [id, handle] : open.handles) {
    if (raw(handle.inode) == conflict.inode()) {
      handle.sync_fails = true;
      handle.writes_fail |= conflict.copied();
    }
  }
}

void Core::note_send_failure(const Error& error) {
  if (!send_failure || send_failure->code != error.code) {
    log::error("changes cannot be sent, and are kept here until they can: {}", error.describe());
  }
  send_failure = error;
  retry_at = BootClock::now() + kRetryDelay;
  ++send_failures;
  changed.notify_all();
  wake_returner.notify_one();
}

void Core::erase_if_unneeded(InodeId inode) {
  // While its removal is unsent, a grant on its way could bring an erased node back to life.
  const Node* node = nodes.find(inode);
  if (node != nullptr && node->deleted && node->forgotten && !outbox.touches(inode)) {
    nodes.erase(inode);
  }
}

void Core::tell(net::Frame frame) const {
  if (channel != nullptr && !ending) {
    channel->connection().send(std::move(frame));
  }
}

void Core::disconnect() {
  if (channel != nullptr) {
    std::exchange(channel, nullptr)->connection().close();
  }
}

void Core::begin_recovery() {
  recovering = true;
  disconnect();
}

bool Core::request(net::Frame frame, std::function<void(Result<net::Frame>)> on_reply) {
  if (channel == nullptr || ending) {
    return false;
  }
  const bool sent =
      channel->request(std::move(frame), [this, on_reply = std::move(on_reply)](Result<net::Frame> reply) {
        const std::scoped_lock lock(mutex);
        on_reply(std::move(reply));
      });
  if (!sent) {
    channel = nullptr;
  }
  return sent;
}

}  // namespace hither::client
