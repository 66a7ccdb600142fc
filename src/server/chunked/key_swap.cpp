// The coordinator keeps an encrypted volume's wrapped key, which it cannot open.

#include "chunk/key.h"
#include "net/messages.h"
#include "proto/keys.pb.h"
#include "server/chunked/coordinator.h"

namespace hither::server {
namespace {

constexpr std::size_t kLongestWrapping = 1 * kKiB;

Result<proto::StoredKey> replacement_for(const proto::StoredKey& stored, const proto::SwapKey& request) {
  if (request.wrapped().size() > kLongestWrapping || request.proof().size() != chunk::Key::kSize) {
    return fail(EINVAL, "that is no wrapped key; use the same release of Hither as the server");
  }
  proto::StoredKey next;
  next.set_wrapped(request.wrapped());
  next.set_fingerprint(std::string(chunk::Digest::of(request.proof()).view()));
  // Or a client without the passphrase could make every file and snapshot unreadable.
  if (!stored.wrapped().empty() && stored.fingerprint() != next.fingerprint()) {
    return fail(EPERM,
                "only a client that has the volume's key may wrap it anew; give the present passphrase");
  }
  return next;
}

}  // namespace

Result<void> Coordinator::swap_key(const Link& link, const net::Frame& frame) {
  HITHER_ASSIGN(const auto request, net::parse<proto::SwapKey>(frame));
  if (volume_.encryption() == 0) {
    return fail(EINVAL, "this volume is not encrypted, so it has no key");
  }
  if (!link->peer().proxy_group.empty()) {
    return fail(EACCES, "a proxy gets no key; join with a client's invitation");
  }
  proto::KeyHeld reply;
  reply.set_may_swap(!link->peer().read_only);
  if (!reply.mutable_key()->ParseFromString(volume_.wrapped_key())) {
    return fail(EIO, "the volume's stored key is damaged; restore the volume from a backup");
  }
  if (!request.wrapped().empty() && !reply.may_swap()) {
    return fail(EROFS, "this client may only read");
  }
  if (!request.wrapped().empty() && request.expected() == reply.key().wrapped()) {
    HITHER_ASSIGN(*reply.mutable_key(), replacement_for(reply.key(), request));
    volume_.set_wrapped_key(reply.key().SerializeAsString());
    save_volume();
  }
  send(link, net::make_reply(frame, reply));
  return {};
}

}  // namespace hither::server
