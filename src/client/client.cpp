#include "client/client.h"

#include <fmt/format.h>

#include "base/log.h"
#include "chunk/key.h"
#include "client/core.h"
#include "net/messages.h"

namespace hither::client {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t kSecretSize = 16;

/// Gives up once `patience` has passed while `waiting_in_vain()` held.
class ImpatientCall final : public Call {
 public:
  ImpatientCall(Duration patience, std::function<bool()> waiting_in_vain)
      : patience_(patience), waiting_in_vain_(std::move(waiting_in_vain)) {}

  bool interrupted(bool /*any_signal*/) override {
    since_ = waiting_in_vain_() ? since_ : BootClock::now();
    return BootClock::now() > since_ + patience_;
  }

 private:
  Duration patience_;
  std::function<bool()> waiting_in_vain_;
  Instant since_ = BootClock::now();
};

/// Ends a session that has nothing unsent. If the server cannot be told, the journal stays, so that the next
/// mount tells it.
Result<void> end_session(Core& core, Lock& lock) {
  const auto answer = std::make_shared<std::optional<bool>>();
  const bool asked = core.request(net::make_frame(proto::VERB_END_SESSION),
                                  [&core, answer](const Result<net::Frame>& reply) {
                                    *answer = reply.has_value();
                                    core.stopping = true;
                                    core.changed.notify_all();
                                  });
  core.ending = true;
  ImpatientCall call(5s, [] { return true; });
  const bool ended = asked && core.wait(lock, call, [&] { return answer->has_value(); }) && *answer == true;
  core.stopping = true;
  core.fatal = core.fatal.value_or(Error{.message = "the session has ended"});
  if (!ended) {
    return {};
  }
  lock.unlock();
  core.janitor.finish();
  lock.lock();
  return core.journal->remove();
}

/// Sends what a dead client left in its journal, as that client's session. Returns the conflicts.
Result<std::vector<std::string>> replay(const net::Dial& dial, Options options, const VolumeKey& key,
                                        const std::string& folder, const std::string& secret) {
  std::vector<Outbox::Entry> entries;
  HITHER_ASSIGN(
      auto journal,
      Journal::adopt(folder,
                     [&](std::string_view record, std::uint64_t position, std::uint32_t) -> Result<void> {
                       Outbox::Entry& entry = entries.emplace_back(Outbox::Entry{.position = position});
                       if (!entry.operation.ParseFromArray(record.data(), static_cast<int>(record.size()))) {
                         return fail(EIO, "a record cannot be read");
                       }
                       // What a rename relied on is no longer known, so none may overtake anything.
                       entry.barrier = entry.operation.has_rename();
                       return {};
                     }));
  if (!entries.empty() && (!options.sends_orphans || options.shows_past())) {
    return {};
  }
  options.snapshot.clear();
  options.at.reset();
  options.routes.clear();
  Core core(dial, std::move(options), secret);
  core.use_key(key);
  core.journal = std::move(journal);
  const auto load = [&](const fs::RangeSet& applied) -> Result<void> {
    for (Outbox::Entry& entry : std::exchange(entries, {})) {
      core.last_operation = entry.operation.id();
      if (!applied.contains(core.last_operation)) {
        core.outbox.add(std::move(entry), BootClock::now());
      }
    }
    if (!core.outbox.empty()) {
      log::info("sending {} changes that an earlier mount left unsent", core.outbox.size());
    }
    return {};
  };
  // An empty journal's session may have an opening still on its way. Opening and ending it here bars that.
  core.recovering = true;
  if (const Result<void> started = start(core, load, /*resume=*/!entries.empty()); !started) {
    if (started.error().code == EACCES && entries.empty()) {
      return {};  // It is of another folder, whose own profile will end it.
    }
    if (started.error().code != ESHUTDOWN) {
      return fail(started.error());
    }
    HITHER_TRY(core.journal->remove());
    return {};
  }
  Lock lock(core.mutex);
  ImpatientCall call(10s, [&] { return core.channel == nullptr; });
  HITHER_TRY(core.flush(lock, call, kNoInode));
  HITHER_TRY(end_session(core, lock));
  return core.unreported;
}

/// Whether the server has refused a journal, and may yet serve this client.
bool is_kept_back(const Error& error) {
  return is_lack_of_room(error) || error.code == ESRCH || error.code == EACCES || error.code == EROFS ||
         error.code == EXDEV;
}

/// Returns what the user should be told. A journal that cannot be sent stays where it is.
Result<std::vector<std::string>> replay_orphans(const net::Dial& dial, const Options& options,
                                                const VolumeKey& key, const std::string& journals) {
  HITHER_ASSIGN(const auto names, list_folder(journals));
  std::vector<std::string> reports;
  for (const std::string& name : names) {
    if (name.size() != 2 * kSecretSize) {
      continue;
    }
    const std::string folder = fmt::format("{}/{}", journals, name);
    const auto conflicts = replay(dial, options, key, folder, name);
    if (conflicts) {
      reports.insert(reports.end(), conflicts->begin(), conflicts->end());
    } else if (const int code = conflicts.error().code; is_kept_back(conflicts.error())) {
      reports.push_back(fmt::format("changes of an earlier mount are still unsent, and are kept in {}: {}",
                                    folder, conflicts.error().describe()));
      log::error("{}", reports.back());
    } else if (code != EWOULDBLOCK && code != ENOENT) {
      return fail(code, fmt::format("cannot send the changes that an earlier mount left in {}: {}", folder,
                                    conflicts.error().describe()));
    }
  }
  return reports;
}

/// Learns which volume this is and gets its key. Returns the folder of its journals.
Result<std::string> identify_volume(Core& core) {
  HITHER_ASSIGN(auto connection, core.dial());
  auto channel = std::make_unique<Channel>(std::move(connection), Channel::Events());
  HITHER_ASSIGN(const std::string volume_id, channel->greet());
  const std::uint32_t encryption = std::exchange(channel, nullptr)->encryption();
  if (core.options.unlock) {
    HITHER_ASSIGN(VolumeKey key, core.options.unlock(encryption));
    core.use_key(std::move(key));
  }
  if (encryption != 0 && !core.key) {
    return fail(ENOKEY, "the volume is encrypted; give its passphrase");
  }
  // The server chooses the id. The key's part keeps it from having another volume's journal sent unsealed.
  const std::string key_part =
      core.key ? "-" + to_hex(core.key->fingerprint().view().substr(0, kSecretSize)) : "";
  return fmt::format("{}/journals/{}{}", core.options.state_folder, to_hex(volume_id), key_part);
}

Result<void> report(Core& core) {
  const std::vector<std::string> conflicts = std::exchange(core.unreported, {});
  if (conflicts.empty()) {
    return {};
  }
  const std::string others = conflicts.size() == 1 ? "" : fmt::format(" (and {} more)", conflicts.size() - 1);
  return fail(EIO, conflicts.front() + others);
}

}  // namespace

Result<std::unique_ptr<Client>> Client::connect(const net::Dial& dial, const Options& options) {
  auto core = std::make_unique<Core>(dial, options, to_hex(random_bytes(kSecretSize)));
  HITHER_ASSIGN(const std::string journals, identify_volume(*core));
  HITHER_TRY(make_folders(journals));
  HITHER_ASSIGN(core->unreported, replay_orphans(dial, options, core->key, journals));
  core->status.conflicts = core->unreported;
  HITHER_ASSIGN(core->journal, Journal::create(fmt::format("{}/{}", journals, core->secret)));
  if (const Result<void> started = start(
          *core, [](const fs::RangeSet&) { return Result<void>(); }, false);
      !started) {
    // A view or a folder that was refused leaves no session for the next mount to end.
    if (const int code = started.error().code;
        code == EACCES || (options.shows_past() && code != kDisconnected && code != ETIMEDOUT)) {
      std::ignore = core->journal->remove();
    }
    return fail(started.error());
  }

  // Every path starts at the root. If another client is slow to give it up, the first call waits instead.
  Lock lock(core->mutex);
  ImpatientCall call(1s, [] { return true; });
  if (!options.no_cache) {
    std::ignore = core->ensure(lock, call, {.inode = kRootInode, .list_from = 0});
  }
  lock.unlock();
  return std::make_unique<Client>(std::move(core));
}

Client::Client(std::unique_ptr<Core> core) : core_(std::move(core)) {}

Client::~Client() = default;

Result<void> Client::sync(Call& call) {
  Lock lock(core_->mutex);
  HITHER_TRY(core_->flush(lock, call, kNoInode));
  return report(*core_);
}

Result<void> Client::close(Call& call) {
  Lock lock(core_->mutex);
  HITHER_TRY(core_->flush(lock, call, kNoInode));
  HITHER_TRY(end_session(*core_, lock));
  return report(*core_);
}

Status Client::fresh_status() {
  Lock lock(core_->mutex);
  const auto answered = std::make_shared<bool>(false);
  const auto on_reply = [&core = *core_, answered,
                         asked_at = BootClock::now()](const Result<net::Frame>& reply) {
    if (const auto vitals = reply ? net::parse<proto::Vitals>(*reply) : fail(reply.error())) {
      accept_vitals(core, *vitals, asked_at);
    }
    *answered = true;
    core.changed.notify_all();
  };
  if (core_->request(net::make_frame(proto::VERB_HEARTBEAT), on_reply)) {
    core_->changed.wait_for(lock, 1s, [&] { return *answered; });
  }
  lock.unlock();
  return status();
}

Status Client::status() const {
  const std::scoped_lock lock(core_->mutex);
  Status status = core_->status;
  status.connected = core_->channel != nullptr;
  if (status.connected && core_->send_failure) {
    status.problem = core_->send_failure->describe();
  }
  status.unsent_changes = core_->outbox.size();
  status.unsent_bytes = core_->outbox.staged_bytes();
  status.leases = core_->nodes.size();
  status.chunk_bytes_fetched = core_->fetcher.bytes_fetched();
  const proto::Footprint& footprint = core_->vitals.footprint();
  status.live_bytes = core_->vitals.usage().bytes();
  status.stored_bytes = footprint.storage().stored_bytes();
  status.history_bytes = footprint.storage().history_bytes();
  status.retention = std::chrono::seconds(footprint.retention_s());
  status.earliest_s = footprint.earliest_s();
  status.squeezed = footprint.squeezed();
  return status;
}

}  // namespace hither::client
