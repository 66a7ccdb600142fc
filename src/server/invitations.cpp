#include "server/invitations.h"

#include <fmt/core.h>

#include "base/bytes.h"
#include "net/invitation.h"
#include "proto/enrolment.pb.h"
#include "server/tenant.h"

namespace hither::server {
namespace {

/// A record outlasts its invitation by this much, only so that a refusal can say why.
constexpr std::chrono::days kMemory{30};
constexpr const char* kUsedSuffix = ".used";

std::string name_for(std::string_view secret) { return to_hex(net::sha256(secret)); }

Result<proto::InvitationRecord> parse_record(const Result<std::string>& stored) {
  HITHER_ASSIGN(const std::string bytes, stored);
  proto::InvitationRecord record;
  if (!record.ParseFromString(bytes) || !net::check_name(name_of_tenant(record.volume()))) {
    return fail(ENOENT);
  }
  return record;
}

net::WallTime expiry_of(const proto::InvitationRecord& record) {
  return net::WallTime(std::chrono::seconds(record.expires_unix_s()));
}

Failure refuse(std::string_view cause) {
  return fail(EACCES, fmt::format("{}; run 'hither invite' on the server for a new one", cause));
}

Failure refuse_other_volume(const std::string& joined, const std::string& offered) {
  const std::string cause =
      joined == offered
          ? fmt::format("a retired volume that was also called '{}'", offered)
          : fmt::format("the volume '{}', and this invitation is to '{}'", printable(joined), offered);
  return fail(EEXIST, fmt::format("that name already stands for {}; join with another --name", cause));
}

}  // namespace

Result<std::string> Invitations::issue(const net::Rights& rights, net::WallTime now,
                                       std::chrono::seconds lifetime) const {
  if (!rights.proxy_group.empty()) {
    HITHER_TRY(net::check_name(rights.proxy_group));
  }
  if (!rights.name.empty()) {
    HITHER_TRY(net::check_name(rights.name));
  }
  forget_old(now);
  proto::InvitationRecord record;
  record.set_volume(rights.volume);
  record.set_folder(rights.folder);
  record.set_read_only(rights.read_only);
  record.set_proxy_group(rights.proxy_group);
  record.set_name(rights.name);
  record.set_expires_unix_s((now + lifetime).time_since_epoch().count());
  std::string secret = random_bytes(net::Invitation::kSecretSize);
  HITHER_TRY(shelf_->add(name_for(secret), record.SerializeAsString()));
  return secret;
}

Result<net::Rights> Invitations::redeem(
    std::string_view secret, std::string_view only_volume, net::WallTime now,
    const std::function<Result<void>(const std::string&)>& check_volume) const {
  const std::string name = name_for(secret);
  const Result<proto::InvitationRecord> record = parse_record(shelf_->get(name));
  if (!record) {
    return record.error().code == ENOENT ? refuse_absent(name) : fail(record.error());
  }
  if (now > expiry_of(*record)) {
    return refuse("this invitation has expired");
  }
  HITHER_TRY(check_volume(record->volume()));
  if (!only_volume.empty() && only_volume != record->volume()) {
    return refuse_other_volume(name_of_tenant(only_volume), name_of_tenant(record->volume()));
  }
  // Of those who race to here, only one can rename it.
  if (const Result<void> used = shelf_->rename(name, name + kUsedSuffix); !used) {
    return used.error().code == ENOENT ? refuse_absent(name) : fail(used.error());
  }
  return net::Rights{.volume = record->volume(),
                     .folder = record->folder(),
                     .read_only = record->read_only(),
                     .proxy_group = record->proxy_group(),
                     .name = record->name()};
}

Failure Invitations::refuse_absent(const std::string& name) const {
  return refuse(shelf_->get(name + kUsedSuffix) ? "this invitation has already been used"
                                                : "the server does not know this invitation");
}

void Invitations::forget_old(net::WallTime now) const {
  for (const Shelf::Item& item : shelf_->list().value_or(std::vector<Shelf::Item>())) {
    if (const auto record = parse_record(item.bytes); record && now > expiry_of(*record) + kMemory) {
      std::ignore = shelf_->remove(item.name);
    }
  }
}

}  // namespace hither::server
