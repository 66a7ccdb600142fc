#include "client/profile.h"

#include <fmt/core.h>

#include <sstream>

#include "base/file.h"
#include "base/formats.h"
#include "net/authority.h"

namespace hither::client {
namespace {

constexpr unsigned kFormatVersion = formats::kProfile;

Result<Profile> parse_profile(const std::string& text, const std::string& path) {
  std::istringstream words(text);
  std::string label;
  unsigned version = 0;
  std::string address_text;
  std::string authority;
  words >> label >> version >> label >> address_text >> label >> authority;
  if (version > kFormatVersion) {
    return fail(ENOTSUP, fmt::format("{} is from a newer release of Hither; upgrade Hither", path));
  }
  Result<net::Address> address = net::parse_address(address_text);
  Result<net::Identity> identity = net::Identity::from_pem(text);
  if (version == 0 || !address || !identity) {
    return fail(EINVAL,
                fmt::format("{} is damaged; restore it, or remove it and join with a new invitation", path));
  }
  Profile profile{.address = *std::move(address), .authority = authority, .identity = *std::move(identity)};
  while (words >> label >> address_text && label == "server") {
    if (Result<net::Address> other = net::parse_address(address_text)) {
      profile.others.push_back(*std::move(other));
    }
  }
  return profile;
}

}  // namespace

std::string Profile::text() const {
  std::string servers;
  for (const net::Address& other : others) {
    servers += fmt::format("server {}\n", other.text());
  }
  return fmt::format("hither-profile {}\naddress {}\nauthority {}\n{}{}", kFormatVersion, address.text(),
                     authority, servers, identity.pem());
}

std::string Profile::volume_name() const {
  const std::string tenant = identity.certificate.holder().volume;
  return tenant.substr(0, tenant.find('@'));
}

std::string Profile::volume_id() const { return authority + "/" + identity.certificate.holder().volume; }

std::string profile_path(const Folders& folders, const std::string& name) {
  return folders.config + "/profiles/" + name;
}

Result<Profile> load_profile(const Folders& folders, const std::string& name) {
  HITHER_TRY(net::check_name(name));
  const std::string path = profile_path(folders, name);
  const Result<std::string> text = read_file(path);
  if (text) {
    return parse_profile(*text, path);
  }
  if (text.error().code != ENOENT) {
    return fail(text.error());
  }
  std::string others;
  for (const std::string& other :
       list_folder(profile_path(folders, "")).value_or(std::vector<std::string>())) {
    others += (others.empty() ? ", or use one of: " : ", ") + other;
  }
  return fail(ENOENT,
              fmt::format("nothing has been joined as '{0}'; run 'hither join INVITATION --name {0}'{1}",
                          name, others));
}

}  // namespace hither::client
