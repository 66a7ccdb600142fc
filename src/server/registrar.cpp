#include "server/registrar.h"

#include "base/log.h"
#include "net/messages.h"
#include "server/tenant.h"

namespace hither::server {

Error certificate_has_lapsed() {
  return {.code = EACCES,
          .message =
              "this client's certificate expired over a year ago; run 'hither join' with a new invitation "
              "and the same --name, which keeps unsent work"};
}

Error client_is_revoked() {
  return {.code = net::kRevoked,
          .message =
              "the server's operator has revoked this client; ask for a new invitation, and join with "
              "another --name"};
}

Registrar::Registrar(Site& site, std::shared_ptr<const Warden> warden, audit::Recorder audit,
                     net::WallClock clock)
    : site_(site),
      authority_(site.authority()),
      invitations_(site.shelf(ShelfKind::kInvitations)),
      roster_(roster_of(site)),
      warden_(std::move(warden)),
      audit_(std::move(audit)),
      clock_(std::move(clock)) {}

Result<net::Certificate> Registrar::enrol(const net::Frame& request, const std::string& address) const {
  if (request.verb != proto::VERB_ENROL) {
    return fail(EACCES, "this client has no certificate; run 'hither join' first");
  }
  HITHER_ASSIGN(const auto message, net::parse<proto::Enrol>(request));
  HITHER_ASSIGN(const net::Key key, net::Key::from_signing_request(message.signing_request()));
  // Its old certificate has the same id, and would work again.
  if (warden_->is_revoked(key.id())) {
    return fail(net::kRevoked, "the client of that name has been revoked; join with another --name");
  }
  const auto is_in_service = [this](const std::string& volume) -> Result<void> {
    HITHER_TRY(site_.locate(volume));
    return {};
  };
  HITHER_ASSIGN(const net::Rights rights,
                invitations_.redeem(message.secret(), message.only_volume(), clock_(), is_in_service));
  HITHER_TRY(roster_.enrol(key.id(), rights, address, clock_()));
  audit_.record("enrol.join", {{"volume", name_of_tenant(rights.volume)},
                               {"client", key.id()},
                               {"client_name", rights.name},
                               {"address", address},
                               {"path", rights.folder},
                               {"read_only", rights.read_only},
                               {"proxy_group", rights.proxy_group}});
  log::info("client {} at {} joined the volume '{}'", key.id(), address, rights.volume);
  return authority_.certify_client(key, rights, clock_());
}

Result<net::Certificate> Registrar::renew(const net::Frame& request, const net::Certificate& old) const {
  const net::WallTime now = clock_();
  const net::Standing standing = old.standing(now);
  if (standing == net::Standing::kLapsed) {
    return fail(certificate_has_lapsed());
  }
  if (request.verb != proto::VERB_RENEW) {
    return standing == net::Standing::kExpired
               ? fail(EACCES, "this client's certificate has expired; renew it first")
               : fail(ENOSYS, "the server does not know this request; upgrade Hither on the server");
  }
  const net::Peer holder = old.holder();
  if (warden_->is_revoked(holder.client)) {
    return fail(client_is_revoked());
  }
  audit_.record(
      "enrol.renew",
      {{"volume", name_of_tenant(holder.volume)}, {"client", holder.client}, {"client_name", holder.name}});
  return authority_.certify_client(old.public_key(),
                                   {.volume = holder.volume,
                                    .folder = holder.folder,
                                    .read_only = holder.read_only,
                                    .proxy_group = holder.proxy_group,
                                    .name = holder.name},
                                   now);
}

}  // namespace hither::server
