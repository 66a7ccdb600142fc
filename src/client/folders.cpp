#include "client/folders.h"

#include <fmt/core.h>
#include <pwd.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <cstdlib>

#include "base/bytes.h"

namespace hither::client {
namespace {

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

}  // namespace hither::client
