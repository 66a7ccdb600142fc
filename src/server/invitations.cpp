#include "server/invitations.h"

#include <fmt/core.h>
#include <unistd.h>

#include <cstdio>

#include "base/file.h"
#include "net/invitation.h"
#include "proto/enrolment.pb.h"
#include "server/tenant.h"

namespace hither::server {
namespace {

/// A record outlasts its invitation by this much, only so that a refusal can say why.
constexpr std::chrono::days kMemory{30};
constexpr const char* kUsedSuffix = ".used";

Result<proto::InvitationRecord> read_record(const std::string& path) {
  HITHER_ASSIGN(const std::string bytes, read_file(path));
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

Failure refuse_absent(const std::string& path) {
  return refuse(access((path + kUsedSuffix).c_str(), F_OK) == 0 ? "this invitation has already been used"
                                                                : "the server does not know this invitation");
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
  HITHER_TRY(make_folders(folder_));
  forget_old(now);
  proto::InvitationRecord record;
  record.set_volume(rights.volume);
  record.set_folder(rights.folder);
  record.set_read_only(rights.read_only);
  record.set_expires_unix_s((now + lifetime).time_since_epoch().count());
  std::string secret = random_bytes(net::Invitation::kSecretSize);
  HITHER_TRY(replace_file(path_for(secret), record.SerializeAsString()));
  return secret;
}

Result<net::Rights> Invitations::redeem(
    std::string_view secret, std::string_view only_volume, net::WallTime now,
    const std::function<Result<void>(const std::string&)>& check_volume) const {
  const std::string path = path_for(secret);
  const Result<proto::InvitationRecord> record = read_record(path);
  if (!record) {
    return record.error().code == ENOENT ? refuse_absent(path) : fail(record.error());
  }
  if (now > expiry_of(*record)) {
    return refuse("this invitation has expired");
  }
  HITHER_TRY(check_volume(record->volume()));
  if (!only_volume.empty() && only_volume != record->volume()) {
    return refuse_other_volume(name_of_tenant(only_volume), name_of_tenant(record->volume()));
  }
  // Of those who race to here, only one can rename it.
  if (std::rename(path.c_str(), (path + kUsedSuffix).c_str()) != 0) {
    return errno == ENOENT ? refuse_absent(path)
                           : fail_with_errno("the server cannot mark the invitation as used");
  }
  HITHER_TRY(sync_folder(folder_));
  return net::Rights{
      .volume = record->volume(), .folder = record->folder(), .read_only = record->read_only()};
}

std::string Invitations::path_for(std::string_view secret) const {
  return folder_ + "/" + to_hex(net::sha256(secret));
}

void Invitations::forget_old(net::WallTime now) const {
  for (const std::string& name : list_folder(folder_).value_or(std::vector<std::string>())) {
    const std::string path = folder_ + "/" + name;
    if (const auto record = read_record(path); record && now > expiry_of(*record) + kMemory) {
      unlink(path.c_str());
    }
  }
}

}  // namespace hither::server
