#include "server/backup.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/file.h>

#include <filesystem>

#include "server/chunked/volume_copy.h"

namespace hither::server {
namespace {

constexpr std::string_view kMarkPrefix = "hither backup ";
constexpr std::string_view kMark = "hither backup 1\n";

std::string mark_for(const std::vector<std::string>& volumes) {
  return fmt::format("{}{}\n", kMark, fmt::join(volumes, "\n"));
}

/// Returns its lock, which keeps servers and other copies out.
Result<Descriptor> take_empty_folder(const std::string& path) {
  HITHER_TRY(make_folders(path));
  HITHER_ASSIGN(Descriptor folder, open_file(path, O_RDONLY | O_DIRECTORY));
  const bool locked = flock(folder.get(), LOCK_EX | LOCK_NB) == 0;
  HITHER_ASSIGN(std::vector<std::string> names, list_folder(path));
  std::erase(names, "lost+found");
  if (!locked || !names.empty()) {
    return fail(ENOTEMPTY,
                fmt::format("{} is {}; name a new or empty folder", path, locked ? "not empty" : "in use"));
  }
  return folder;
}

Result<net::Identity> read_authority(const std::string& backup) {
  const std::string mark = read_file(backup + "/backup").value_or("");
  if (!mark.starts_with(kMark) && mark.starts_with(kMarkPrefix)) {
    return fail(ENOTSUP,
                fmt::format("{} is from a newer release of Hither; upgrade Hither to restore it", backup));
  }
  if (!mark.starts_with(kMark)) {
    return fail(
        EINVAL,
        fmt::format("{} is not a finished backup that you can read; name a folder that 'hither backup' made",
                    backup));
  }
  HITHER_ASSIGN(const std::string text, read_file(backup + "/authority.pem"));
  return net::Identity::from_pem(text);
}

using CopyVolume = std::function<Result<proto::CopyReport>(const std::string&, const VolumeStores&)>;

Result<CopyReports> fill(const std::string& top, const net::Identity& authority, const StoreChoice& stores,
                         const std::vector<std::string>& names, const CopyVolume& copy) {
  HITHER_TRY(replace_file(top + "/authority.pem", authority.pem()));
  const VolumeFolders folders(top, authority, stores);
  CopyReports reports;
  for (const std::string& name : names) {
    HITHER_ASSIGN(const VolumeStores target, folders.open(name));
    Result<proto::CopyReport> report = copy(name, target);
    if (!report) {
      // The stores speak of "the server's disk", which here is the copy's.
      const Error& error = report.error();
      return fail(error.code, fmt::format("cannot copy the volume '{}' ({}); remove {} and try again", name,
                                          error.code == ENOSPC ? "the disk is full" : error.describe(), top));
    }
    reports.emplace_back(*std::move(report)).set_volume(name);
    HITHER_TRY(folders.mark_complete(name));
  }
  return reports;
}

}  // namespace

Result<CopyReports> back_up(const DataFolder& folder, VolumeSet& volumes, const std::string& destination,
                            const Progress& progress) {
  std::error_code unknown;
  if ((std::filesystem::weakly_canonical(destination, unknown).string() + "/")
          .starts_with(folder.path() + "/")) {
    return fail(EINVAL, fmt::format("{} is inside the server's folder; name one elsewhere", destination));
  }
  HITHER_ASSIGN(const Descriptor lock, take_empty_folder(destination));
  const std::vector<std::string> names = volumes.names();
  HITHER_ASSIGN(CopyReports reports, fill(destination, folder.authority().identity(), {}, names,
                                          [&](const std::string& name, const VolumeStores& target) {
                                            return volumes.find(name)->copy_to(target, progress);
                                          }));
  HITHER_TRY(replace_file(destination + "/backup", mark_for(names)));
  return reports;
}

Result<CopyReports> restore(const std::string& backup, const std::string& data_folder,
                            const StoreChoice& stores, const Progress& progress) {
  if (stores.metadata_in_memory || stores.objects_in_memory) {
    return fail(EINVAL, "a store in memory would not outlast the restore; name a folder");
  }
  HITHER_ASSIGN(const net::Identity authority, read_authority(backup));
  const VolumeFolders sources(backup, authority, {});
  HITHER_ASSIGN(const std::vector<std::string> names, sources.names());
  if (read_file(backup + "/backup").value_or("") != mark_for(names) ||
      !std::ranges::all_of(names, [&](const auto& name) { return sources.is_complete(name); })) {
    return fail(EINVAL, fmt::format("{} has lost some of its files; use another backup", backup));
  }
  HITHER_ASSIGN(const Descriptor lock, take_empty_folder(data_folder));
  const auto copy = [&](const std::string& name, const VolumeStores& target) -> Result<proto::CopyReport> {
    HITHER_ASSIGN(const VolumeStores source, sources.open(name));
    return copy_volume(source, kv::kLatest, target, progress);
  };
  HITHER_ASSIGN(CopyReports reports, fill(data_folder, authority, stores, names, copy));
  HITHER_TRY(record_stores(data_folder, stores));
  HITHER_TRY(mark_as_data_folder(data_folder));
  return reports;
}

}  // namespace hither::server
