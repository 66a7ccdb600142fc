#include "client/profile.h"

#include <fmt/core.h>
#include <pwd.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <climits>
#include <cstdlib>
#include <sstream>

#include "base/file.h"
#include "base/formats.h"
#include "net/authority.h"

namespace hither::client {
namespace {

constexpr unsigned kFormatVersion = formats::kProfile;

/// The XDG rules say to overlook a relative path.
std::string path_from(const char* variable) {
  const char* value = secure_getenv(variable);
  return value != nullptr && *value == '/' ? value : "";
}

std::string home_folder() {
  if (std::string home = path_from("HOME"); !home.empty()) {
    return home;
  }
  passwd entry{};
  passwd* found = nullptr;
  std::array<char, 16 * kKiB> strings{};
  getpwuid_r(geteuid(), &entry, strings.data(), strings.size(), &found);
  return found != nullptr ? found->pw_dir : "";
}

Result<std::string> folder_from(const char* variable, const char* below_home) {
  if (const std::string base = path_from(variable); !base.empty()) {
    return base + "/hither";
  }
  const std::string home = home_folder();
  if (home.empty()) {
    return fail(ENOENT, fmt::format("this user has no home folder; set HOME or {}", variable));
  }
  return fmt::format("{}/{}/hither", home, below_home);
}

bool is_own_folder(const std::string& path) {
  struct stat status{};
  return stat(path.c_str(), &status) == 0 && S_ISDIR(status.st_mode) && status.st_uid == geteuid();
}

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

Result<Folders> Folders::from_environment() {
  Folders folders;
  HITHER_ASSIGN(folders.config, folder_from("XDG_CONFIG_HOME", ".config"));
  HITHER_ASSIGN(folders.cache, folder_from("XDG_CACHE_HOME", ".cache"));
  HITHER_ASSIGN(folders.state, folder_from("XDG_STATE_HOME", ".local/state"));
  // Only `hither up` needs this one, so a client with the others set can do without a home.
  folders.data = folder_from("XDG_DATA_HOME", ".local/share").value_or(folders.state);
  // After su or sudo the variable may still name another user's folder.
  const std::string runtime = path_from("XDG_RUNTIME_DIR");
  folders.runtime = is_own_folder(runtime) ? runtime + "/hither" : folders.state + "/run";
  return folders;
}

Folders Folders::under(const std::string& root) {
  return {.config = root + "/config",
          .cache = root + "/cache",
          .state = root + "/state",
          .runtime = root + "/run",
          .data = root + "/data"};
}

std::string host_name() {
  std::array<char, HOST_NAME_MAX + 1> name{};
  return gethostname(name.data(), name.size() - 1) == 0 ? name.data() : "unknown";
}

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
