#include "proxy/enrolment.h"

#include <unistd.h>

#include <algorithm>
#include <filesystem>
#include <ranges>
#include <set>

#include "base/file.h"
#include "base/log.h"
#include "net/authority.h"

namespace hither::proxy {
namespace {

/// A profile is named after its invitation, so that the same command finds it again.
Result<std::string> redeem(const client::Folders& folders, const net::Invitation& invitation) {
  constexpr std::size_t kNameBytes = 8;
  std::string name = to_hex(net::sha256("profile " + invitation.secret).substr(0, kNameBytes));
  if (const auto earlier = client::load_profile(folders, name); earlier || earlier.error().code != ENOENT) {
    return name;
  }
  HITHER_ASSIGN(const client::Profile profile, client::join(folders, invitation, name));
  if (profile.identity.certificate.holder().proxy_group.empty()) {
    unlink(client::profile_path(folders, name).c_str());
    return fail(EINVAL,
                "that invitation was for a client, and is now used up; make one with "
                "'hither invite --proxy GROUP'");
  }
  log::info("joined the volume '{}'", profile.volume_name());
  return name;
}

std::vector<std::string> profiles_oldest_first(const client::Folders& folders) {
  std::vector<std::string> names =
      list_folder(client::profile_path(folders, "")).value_or(std::vector<std::string>());
  // A crash can leave a half-written file, under a name with a dot.
  std::erase_if(names, [](const std::string& name) { return name.contains('.') || !net::check_name(name); });
  std::ranges::sort(names, {}, [&](const std::string& name) {
    std::error_code ignored;
    return std::filesystem::last_write_time(client::profile_path(folders, name), ignored);
  });
  return names;
}

}  // namespace

Result<std::map<std::string, client::Profile>> enrol(const client::Folders& folders,
                                                     const std::vector<std::string>& invitations) {
  // All are read first, so that a mistyped one uses up none.
  std::vector<net::Invitation> parsed;
  for (const std::string& text : invitations) {
    HITHER_ASSIGN(net::Invitation invitation, net::Invitation::parse(text));
    parsed.push_back(std::move(invitation));
  }
  std::vector<std::string> names = profiles_oldest_first(folders);
  for (const net::Invitation& invitation : parsed) {
    HITHER_ASSIGN(std::string name, redeem(folders, invitation));
    names.push_back(std::move(name));
  }
  std::map<std::string, client::Profile> profiles;
  std::set<std::string> volumes;
  for (const std::string& name : std::views::reverse(names)) {
    HITHER_ASSIGN(client::Profile profile, client::load_profile(folders, name));
    if (volumes.insert(profile.volume_id()).second) {
      profiles.emplace(name, std::move(profile));
    }
  }
  return profiles;
}

}  // namespace hither::proxy
