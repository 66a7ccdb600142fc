#include "client/client.h"

#include <fmt/format.h>

#include "chunk/key.h"
#include "client/core.h"
#include "client/impatient_call.h"
#include "client/orphans.h"
#include "client/session_end.h"
#include "net/messages.h"

namespace hither::client {
namespace {

using namespace std::chrono_literals;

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
