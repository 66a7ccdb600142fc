#include "server/sessions/session_host.h"

#include "base/formats.h"
#include "base/log.h"
#include "chunk/key.h"
#include "fs/time.h"
#include "metrics/server_figures.h"
#include "net/messages.h"
#include "server/sessions/keys.h"
#include "server/sessions/request_times.h"

namespace hither::server {
namespace {

constexpr std::uint32_t kVolumeFormat = formats::kVolume;
constexpr std::size_t kVolumeIdSize = 16;

/// Rounds of flushing start from the epoch, so that an answer to an earlier server's satisfies none.
constexpr unsigned kRoundBits = 40;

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

SessionHost::SessionHost(kv::Store& metadata, kv::Epoch epoch, VolumeOptions options, Instant now)
    : options_(std::move(options)),
      records_(metadata, epoch),
      now_(now),
      flush_rounds_(epoch << kRoundBits),
      book_(options_.warden->book()),
      sessions_counted_(metrics::server().sessions),
      leases_counted_(metrics::server().leases) {}

void SessionHost::begin_group(Instant now) {
  now_ = now;
  serving_since_ = Stopwatch::now();
  review_permits();
}

bool SessionHost::load_volume() {
  if (auto stored = records_.get<proto::Volume>(std::string(keys::kVolume))) {
    volume_ = *std::move(stored);
    return true;
  }
  if (records_.version() != 0) {
    records_.set_failure(
        {.message = "the volume's own record is missing; restore its metadata from a backup"});
    return true;
  }
  volume_.set_format(kVolumeFormat);
  volume_.set_id(random_bytes(kVolumeIdSize));
  volume_.set_next_inode_range(1);
  volume_.set_next_server_inode(raw(kRootInode) + 1);
  return false;
}

void SessionHost::load_sessions() {
  for (const kv::Row& row : records_.scan(keys::sessions(), keys::end_of(keys::sessions()))) {
    const SessionId id{keys::number_in(row.key, 0)};
    Session& session = sessions_[id] = {.id = id, .record = records_.parse<proto::Session>(row.bytes)};
    session.must_recover = true;
    name_in_audit(session);
    if (!session.lapsed()) {
      session.awaited = !session.shows_past();
      session.valid_until =
          now_ +
          std::max<Duration>(options_.lease_time, std::chrono::milliseconds(session.record.lease_time_ms()));
      note_base_version(session);
    }
  }
  // A restored volume has the pins of its backup, and none of the sessions.
  for (const auto& [inode, owner] : tree().all_pins()) {
    if (!sessions_.contains(owner)) {
      tree().unpin(owner, inode);
    }
  }
}

void SessionHost::handle(const Link& link, net::Frame frame) {
  const net::Frame header{.verb = frame.verb, .request_id = frame.request_id};
  // Its connection is being closed, but some of its frames may have been on their way here.
  if (options_.warden->is_revoked(link->peer().client)) {
    hang_up(link);
    return;
  }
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

Result<void> SessionHost::dispatch(const Link& link, net::Frame& frame) {
  if (frame.verb == proto::VERB_GREET) {
    return greet(link, frame);
  }
  if (frame.verb == proto::VERB_OPEN_SESSION) {
    return open_session(link, frame);
  }
  const auto bound = bound_.find(link.get());
  if (bound == bound_.end()) {
    return fail(EPROTO, "it does not act for a session");
  }
  Session& session = sessions_.at(bound->second);
  if (frame.request_id == 0 && (frame.verb == proto::VERB_ACQUIRE || frame.verb == proto::VERB_COMMIT)) {
    return hear_of_refusal(session, frame);
  }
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
      session.permit.rooting().inward(request);
      HITHER_TRY(check_wants(session, request));
      if (request.version() != 0) {
        return grant_past(session, frame, request);
      }
      return enqueue({.session = session.id, .frame = std::move(frame), .request = std::move(request)});
    }
    case proto::VERB_RELEASE: {
      HITHER_ASSIGN(auto request, net::parse<proto::Release>(frame));
      session.permit.rooting().inward(request);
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

Result<void> SessionHost::greet(const Link& link, const net::Frame& frame) {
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
  HITHER_TRY(complete_greeting(link->peer(), request, greeting));
  greeted_[link.get()] = link->peer();
  send(link, net::make_reply(frame, greeting));
  return {};
}

void SessionHost::disconnected(const Link& link) {
  greeted_.erase(link.get());
  if (const auto bound = bound_.find(link.get()); bound != bound_.end()) {
    unbind(sessions_.at(bound->second));
  }
}

void SessionHost::send(const Link& link, net::Frame frame) {
  if (link) {
    outgoing_.push_back({.link = link, .frame = std::move(frame), .since = serving_since_});
  }
}

void SessionHost::hang_up(const Link& link) {
  if (link) {
    outgoing_.push_back({.link = link});
    disconnected(Link(link));
  }
}

void SessionHost::send_outgoing() {
  for (auto& [link, frame, since] : std::exchange(outgoing_, {})) {
    if (!frame) {
      link->close();
      continue;
    }
    if (frame->is_reply) {
      request_time(frame->verb).observe(Stopwatch::now() - since);
    }
    link->send(*std::move(frame));
  }
  for (const auto& [audit, notes] : std::exchange(changes_, {})) {
    for (const ChangeNote& note : notes) {
      note.record(audit);
    }
  }
  std::size_t leases = 0;
  for (const auto& [id, session] : sessions_) {
    leases += leases_.count_of(id);
  }
  leases_counted_.set(leases);
  sessions_counted_.set(bound_.size());
}

proto::Time SessionHost::time_now() const { return fs::to_time(options_.calendar()); }

}  // namespace hither::server
