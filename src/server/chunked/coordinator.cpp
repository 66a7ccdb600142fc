#include "server/chunked/coordinator.h"

#include "base/log.h"
#include "chunk/key.h"
#include "fs/rules.h"
#include "fs/time.h"
#include "net/messages.h"
#include "server/chunked/keys.h"
#include "server/chunked/timeline.h"

namespace hither::server {
namespace {

constexpr std::uint32_t kVolumeFormat = 1;
constexpr std::size_t kVolumeIdSize = 16;

/// Rounds of flushing start from the epoch, so that an answer to an earlier server's satisfies none.
constexpr unsigned kRoundBits = 40;
constexpr std::size_t kCrumbledSpansKept = 16384;
constexpr std::chrono::seconds kLongestRetention = std::chrono::years(1000);

}  // namespace

Result<void> check_volume_format(kv::Store& metadata, const std::string& name) {
  HITHER_ASSIGN(const auto row, metadata.get(keys::kVolume, kv::kLatest));
  proto::Volume volume;
  if (row && volume.ParseFromString(row->bytes) &&
      (volume.format() > kVolumeFormat || volume.encryption() > chunk::kEncryptionScheme)) {
    return fail(ENOTSUP, fmt::format("the volume {} was written by a newer release of Hither; "
                                     "upgrade this server to open it",
                                     name));
  }
  return {};
}

Result<std::unique_ptr<Coordinator>> Coordinator::open(kv::Store& metadata, ChunkStore& chunks,
                                                       const VolumeOptions& options, Instant now) {
  HITHER_TRY(check_volume_format(metadata, options.name));
  HITHER_ASSIGN(const kv::Epoch epoch, metadata.begin_epoch());
  auto coordinator = std::make_unique<Coordinator>(metadata, epoch, chunks, options, now);
  HITHER_TRY(coordinator->load());
  return coordinator;
}

Coordinator::Coordinator(kv::Store& metadata, kv::Epoch epoch, ChunkStore& chunks, VolumeOptions options,
                         Instant now)
    : metadata_(metadata),
      options_(std::move(options)),
      chunks_(chunks),
      records_(metadata, epoch),
      index_(records_, chunks),
      tree_(records_, index_),
      now_(now) {}

Result<void> Coordinator::load() {
  chunks_.names().clear();
  flush_rounds_ = records_.epoch() << kRoundBits;
  if (auto stored = records_.get<proto::Volume>(std::string(keys::kVolume))) {
    volume_ = *std::move(stored);
  } else if (records_.version() != 0) {
    records_.set_failure(
        {.message = "the volume's own record is missing; restore its metadata from a backup"});
  } else {
    volume_.set_format(kVolumeFormat);
    volume_.set_id(random_bytes(kVolumeIdSize));
    volume_.set_encryption(options_.encrypt ? chunk::kEncryptionScheme : 0);
    volume_.set_next_inode_range(1);
    volume_.set_next_server_inode(raw(kRootInode) + 1);
    volume_.set_history_id(read_big_endian<std::uint64_t>(random_bytes(sizeof(std::uint64_t))));
    volume_.set_horizon(records_.next_version());
    *volume_.mutable_horizon_time() = time_now();
    tree_.add(kRootInode) = fs::make_root(fs::wall_time());
    configure({.compression = options_.compression, .retention = options_.retention});
  }
  // A failed read must not make an encrypted volume pass for a plain one meanwhile.
  if (volume_.format() != 0) {
    chunks_.set_encrypted(volume_.encryption() != 0);
  }
  for (const kv::Row& row : records_.scan(keys::sessions(), keys::end_of(keys::sessions()))) {
    const SessionId id{keys::number_in(row.key, 0)};
    Session& session = sessions_[id] = {.id = id, .record = records_.parse<proto::Session>(row.bytes)};
    session.must_recover = true;
    if (!session.lapsed()) {
      session.awaited = !session.shows_past();
      session.valid_until =
          now_ +
          std::max<Duration>(options_.lease_time, std::chrono::milliseconds(session.record.lease_time_ms()));
      note_base_version(session);
    }
  }
  // A restored volume has the pins of its backup, and none of the sessions.
  for (const auto& [inode, owner] : tree_.all_pins()) {
    if (!sessions_.contains(owner)) {
      tree_.unpin(owner, inode);
    }
  }
  return commit_group();
}

void Coordinator::begin_group(Instant now) { now_ = now; }

void Coordinator::handle(const Link& link, net::Frame frame) {
  const net::Frame header{.verb = frame.verb, .request_id = frame.request_id};
  const Result<void> handled = dispatch(link, frame);
  if (handled) {
    return;
  }
  if (handled.error().code == EPROTO) {
    log::warn("closing the connection from {}: {}", link->peer().address, handled.error().describe());
    hang_up(link);
  } else if (handled.error().code == object::kUnavailable) {
    hang_up(link);  // The client dials again and repeats the request, so it only pauses.
  } else if (header.request_id != 0) {
    send(link, net::make_failure(header, handled.error()));
  }
}

Result<void> Coordinator::dispatch(const Link& link, net::Frame& frame) {
  if (frame.verb == proto::VERB_GREET) {
    return greet(link, frame);
  }
  if (frame.verb == proto::VERB_OPEN_SESSION) {
    return open_session(link, frame);
  }
  if (frame.verb == proto::VERB_COMMAND) {
    return accept_command(link, frame);
  }
  if (frame.verb == proto::VERB_VOLUME_KEY) {
    return swap_key(link, frame);
  }
  const auto bound = bound_.find(link.get());
  if (bound == bound_.end()) {
    return fail(EPROTO, "it does not act for a session");
  }
  Session& session = sessions_.at(bound->second);
  switch (frame.verb) {
    case proto::VERB_HEARTBEAT:
      send(link, net::make_reply(frame, renew(session)));
      return {};
    case proto::VERB_RECOVERED:
      return finish_recovery(session, frame);
    case proto::VERB_END_SESSION:
      end_session(session);
      send(link, net::make_reply(frame));
      return {};
    case proto::VERB_ACQUIRE: {
      HITHER_ASSIGN(auto request, net::parse<proto::Acquire>(frame));
      if (request.version() != 0) {
        return grant_past(session, frame, request);
      }
      return enqueue({.session = session.id, .frame = std::move(frame), .request = std::move(request)});
    }
    case proto::VERB_RELEASE: {
      HITHER_ASSIGN(const auto request, net::parse<proto::Release>(frame));
      return release(session, request);
    }
    case proto::VERB_COMMIT:
      return commit(session, frame);
    case proto::VERB_FLUSH:
      return note_flush(session, frame);
    default:
      return fail(ENOSYS, "this server does not know that request; upgrade it");
  }
}

Result<void> Coordinator::greet(const Link& link, const net::Frame& frame) {
  HITHER_ASSIGN(const auto request, net::parse<proto::Greet>(frame));
  if (request.oldest_version() > net::kProtocolVersion || request.newest_version() < net::kProtocolVersion) {
    return fail(EPROTONOSUPPORT,
                "this client and its server share no protocol version; upgrade the older one");
  }
  proto::Greeting greeting;
  greeting.set_version(net::kProtocolVersion);
  greeting.set_volume_id(volume_.id());
  greeting.set_compression(volume_.compression());
  greeting.set_encryption(volume_.encryption());
  greeted_[link.get()] = link->peer().client;
  send(link, net::make_reply(frame, greeting));
  return {};
}

std::set<std::string> Coordinator::connected_clients() const {
  std::set<std::string> clients;
  for (const auto& [link, client] : greeted_) {
    clients.insert(client);
  }
  for (const auto& [link, session] : bound_) {
    clients.insert(sessions_.at(session).record.client());
  }
  return clients;
}

void Coordinator::disconnected(const Link& link) {
  greeted_.erase(link.get());
  cancel(link.get());
  if (const auto bound = bound_.find(link.get()); bound != bound_.end()) {
    unbind(sessions_.at(bound->second));
  }
}

void Coordinator::index_chunks(const Pack& pack, const Link& link, net::Frame reply) {
  if (index_.add(pack)) {
    send(link, std::move(reply));
  } else {
    hang_up(link);  // The client then sends them again.
  }
}

Result<void> Coordinator::finish_group() {
  lapse_silent_sessions();
  leases_.forget_old_contention(now_);
  recuts_.remove_if([this](const PendingRecut& pending) { return try_swap(pending); });
  std::ranges::move(tree_.take_strays(), std::back_inserter(strays_));
  strays_.remove_if([this](InodeId stray) { return try_rehome(stray); });
  serve_waiters();
  HITHER_TRY(commit_group());
  // A server that froze within the group may have read another's rows. If not, a later group answers.
  if (!options_.tenure_is_fresh()) {
    return {};
  }
  for (auto& [link, frame] : std::exchange(outgoing_, {})) {
    if (frame) {
      link->send(*std::move(frame));
    } else {
      link->close();
    }
  }
  for (auto& [answer, outcome] : std::exchange(answers_, {})) {
    answer(std::move(outcome));
  }
  return {};
}

Result<void> Coordinator::commit_group() {
  for (const InodeId inode : tree_.take_deleted()) {
    leases_.drop_inode(inode);
  }
  for (const Tree::SpanId& span : tree_.take_crumbled()) {
    // Joining crumbs needs their plain bytes.
    if (volume_.encryption() == 0 && (crumbled_.size() < kCrumbledSpansKept || crumbled_.contains(span))) {
      crumbled_[span] = now_;
    }
  }
  const proto::Time now = time_now();
  tree_.write_out(now);
  note_tick(now);
  return index_.commit();
}

void Coordinator::note_tick(const proto::Time& now) {
  if (records_.has_changes() && (tree_.log().has_changes() || now.seconds() != last_tick_s_)) {
    last_tick_s_ = now.seconds();
    records_.put(keys::tick(records_.next_version()), now, Records::Past::kDrop);
  }
}

proto::Time Coordinator::time_now() const { return fs::to_time(options_.calendar()); }

void Coordinator::send(const Link& link, net::Frame frame) {
  if (link) {
    outgoing_.emplace_back(link, std::move(frame));
  }
}

void Coordinator::hang_up(const Link& link) {
  if (link) {
    outgoing_.emplace_back(link, std::nullopt);
    disconnected(outgoing_.back().first);
  }
}

void Coordinator::configure(const VolumeSettings& settings) {
  if (settings.compression) {
    volume_.set_compression(std::to_underlying(*settings.compression));
  }
  if (settings.retention) {
    volume_.set_retention_s(
        static_cast<std::uint64_t>(std::clamp(*settings.retention, {}, kLongestRetention).count()));
  }
  save_volume();
}

proto::Footprint Coordinator::footprint() {
  const proto::Time now = time_now();
  const auto retention_s = static_cast<std::int64_t>(volume_.retention_s());
  const proto::Time earliest = earliest_time(volume_, now);
  proto::Footprint footprint;
  *footprint.mutable_storage() = index_.storage();
  footprint.set_retention_s(volume_.retention_s());
  footprint.set_earliest_s(whole_seconds(earliest));
  footprint.set_squeezed(volume_.squeezed_at() != 0 && volume_.squeezed_at() + retention_s > now.seconds() &&
                         earliest.seconds() + retention_s > now.seconds());
  return footprint;
}

VolumeSummary Coordinator::summary() {
  const proto::Footprint space = footprint();
  VolumeSummary summary{
      .compression = chunk::compression_numbered(volume_.compression()).value_or(chunk::Compression::kNone),
      .bytes = tree_.usage().bytes(),
      .inodes = tree_.usage().inodes(),
      .connected_sessions = bound_.size(),
      .snapshots = snapshot_versions().size(),
      .stored_bytes = space.storage().stored_bytes(),
      .history_bytes = space.storage().history_bytes(),
      .retention = std::chrono::seconds(volume_.retention_s()),
      .earliest_s = space.earliest_s(),
      .squeezed = space.squeezed()};
  summary.encrypted = volume_.encryption() != 0;
  return summary;
}

}  // namespace hither::server
