#include "cli/mount_point.h"

#include <fmt/core.h>
#include <unistd.h>

#include <filesystem>

#include "base/file.h"
#include "cli/detach.h"
#include "cli/mount_link.h"

namespace hither::cli {
namespace {

Failure unusable(const std::string& path, const Error& error) {
  if (error.code == ENOENT) {
    return fail(ENOENT, fmt::format("the mount point {0} does not exist; make it with 'mkdir -p {0}'", path));
  }
  return fail(error.code, fmt::format("cannot use {} as a mount point ({}); choose a folder of your own",
                                      path, Error{.code = error.code}.describe()));
}

Failure occupied(const std::string& point) {
  return fail(EBUSY, fmt::format("{} is already mounted; unmount it first, or choose another folder", point));
}

Result<void> clear_if_dead(const MountEntry& mount, const client::Folders& folders) {
  if (const Result<proto::MountReport> report = ask_status(mount);
      report || report.error().code != ENOTCONN) {
    return occupied(mount.point);
  }
  HITHER_TRY(detach(mount.point, Detach::kLazily));
  unlink((folders.runtime + "/" + socket_name(mount.source)).c_str());
  return {};
}

/// A mount over its own journal or cache would wait for itself.
Result<void> check_hides_no_own_folder(const std::string& point, const client::Folders& folders) {
  for (const std::string& own :
       {folders.config, folders.cache, folders.state, folders.runtime, folders.data}) {
    std::error_code unknown;
    const std::string resolved = std::filesystem::weakly_canonical(own, unknown);
    if (!unknown && (is_within(resolved, point) || is_within(point, resolved + "/server"))) {
      return fail(EINVAL,
                  fmt::format("a mount at {} would hide Hither's own files in {}; choose another folder",
                              point, own));
    }
  }
  return {};
}

}  // namespace

Result<std::string> prepare_mount_point(const std::string& path, const client::Folders& folders) {
  HITHER_ASSIGN(MountTable table, MountTable::read());
  Result<std::string> point = table.resolve(path);
  if (!point) {
    return unusable(path, point.error());
  }
  const MountEntry* mount = table.holding(*point);
  while (mount != nullptr && mount->point == *point && mount->is_hither()) {
    HITHER_TRY(clear_if_dead(*mount, folders));
    HITHER_ASSIGN(table, MountTable::read());
    mount = table.holding(*point);
  }
  HITHER_TRY(check_hides_no_own_folder(*point, folders));
  const Result<std::vector<std::string>> names = list_folder(*point);
  if (!names) {
    return unusable(path, names.error());
  }
  // An empty mount is how a container is given a place to mount on.
  if (!names->empty() && mount != nullptr && mount->point == *point) {
    return occupied(*point);
  }
  return point;
}

}  // namespace hither::cli
