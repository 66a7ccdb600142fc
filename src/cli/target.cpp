#include "cli/target.h"

#include <fmt/core.h>
#include <sys/stat.h>

#include <filesystem>

#include "cli/mount_link.h"
#include "cli/status_text.h"
#include "client/profile.h"

namespace hither::cli {
namespace {

/// A local name that has a colon comes first.
bool is_volume_path(const std::string& given) {
  struct stat status{};
  return VolumePath::resembles(given) && lstat(given.substr(0, given.find('/')).c_str(), &status) != 0;
}

Result<Target> find_by_name(const std::string& given) {
  HITHER_ASSIGN(const VolumePath place, VolumePath::parse(given));
  HITHER_ASSIGN(const client::Folders folders, client::Folders::from_environment());
  HITHER_ASSIGN(const client::Profile profile, client::load_profile(folders, place.name));
  return Target{.given = given,
                .profile = place.name,
                .config_folder = folders.config,
                .volume_id = profile.volume_id(),
                .path = place.path};
}

Result<proto::Whereabouts> locate(const std::string& given) {
  HITHER_ASSIGN(const MountedInode found, find_inode(given));
  proto::MountRequest request;
  request.set_kind(proto::MountRequest::LOCATE);
  request.set_inode(found.inode);
  HITHER_ASSIGN(MountLink link, MountLink::open(found.mount, request));
  for (Outage outage;;) {
    HITHER_ASSIGN(const proto::MountReport report, link.next_report());
    if (report.done()) {
      HITHER_TRY(outcome_of(report));
      return report.located();
    }
    if (outage.note(report.connected() && report.problem().empty()) >= kOutagePatience) {
      return fail(ETIMEDOUT, fmt::format("{}; try again when 'hither status' shows no problem",
                                         describe_trouble(report)));
    }
  }
}

Result<Target> find_in_mount(const std::string& given) {
  HITHER_ASSIGN(const proto::Whereabouts where, locate(given));
  Target target{.given = given,
                .profile = where.profile(),
                .config_folder = where.config_folder(),
                .volume_id = where.volume_id(),
                .read_only = where.read_only()};
  target.path.inode = where.inode();
  target.path.version = where.version();
  return target;
}

}  // namespace

Result<Target> Target::find(const std::string& given) {
  return is_volume_path(given) ? find_by_name(given) : find_in_mount(given);
}

Result<Target> Target::find_new(const std::string& given) {
  const std::string name = last_name_in(given);
  if (name.empty() || is_volume_path(given)) {
    return find(given);
  }
  std::error_code absent;
  if (exists(std::filesystem::symlink_status(given, absent))) {
    return fail(EEXIST, fmt::format("{} already exists; choose another name", printable(given)));
  }
  const std::string folder = given.substr(0, given.rfind(name));
  HITHER_ASSIGN(Target target, find_in_mount(folder.empty() ? "." : folder));
  target.given = given;
  target.path.text = name;
  return target;
}

Result<sdk::Volume> Target::connect(sdk::Options options) const {
  options.config_folder = config_folder;
  HITHER_ASSIGN(sdk::Volume volume, sdk::Volume::connect(profile, std::move(options)));
  if (volume.id() != volume_id) {
    return fail(
        ESTALE,
        fmt::format("the name '{}' now stands for another volume than the one that holds {}; mount it again",
                    profile, printable(given)));
  }
  return volume;
}

Result<void> Target::check_writable() const {
  if (read_only) {
    return fail(EROFS, fmt::format("{} is on a read-only mount; use one that is writable", printable(given)));
  }
  return {};
}

}  // namespace hither::cli
