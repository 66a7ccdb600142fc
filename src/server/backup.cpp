#include "server/backup.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/file.h>

#include <filesystem>

#include "server/chunked/volume_copy.h"
#include "server/tenant.h"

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

/// A backup or a restored folder, while it is being filled.
struct Copy {
  std::string top;
  VolumeFolders folders;
  CopyReports reports;

  /// A retired volume stays retired, and a purged one leaves its mark, so that its key stays taken.
  Result<void> add(const std::string& key, const std::optional<Retirement>& retirement,
                   const std::function<Result<proto::CopyReport>(const VolumeStores&)>& copy) {
    if (retirement) {
      HITHER_TRY(folders.mark_retired(key, *retirement));
    }
    if (retirement && retirement->purged) {
      return {};
    }
    const std::string name = retirement ? id_of_tenant(key) : name_of_tenant(key);
    HITHER_ASSIGN(const VolumeStores target, folders.open(key));
    Result<proto::CopyReport> report = copy(target);
    if (!report) {
      // The stores speak of "the server's disk", which here is the copy's.
      const Error& error = report.error();
      return fail(error.code, fmt::format("cannot copy the volume '{}' ({}); remove {} and try again", name,
                                          error.code == ENOSPC ? "the disk is full" : error.describe(), top));
    }
    reports.emplace_back(*std::move(report)).set_volume(name);
    return folders.mark_complete(key);
  }
};

Result<Copy> begin_copy(const std::string& top, const net::Identity& authority, const StoreChoice& stores) {
  HITHER_TRY(replace_file(top + "/authority.pem", authority.pem()));
  return Copy{.top = top, .folders = VolumeFolders(top, authority, stores)};
}

bool is_whole(const VolumeFolders& backup, const std::string& key) {
  const std::optional<Retirement> retirement = backup.retirement(key).value_or(std::nullopt);
  return backup.is_complete(key) || (retirement && retirement->purged);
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
  const std::vector<std::string> keys = volumes.keys();
  HITHER_ASSIGN(Copy copy, begin_copy(destination, folder.authority().identity(), {}));
  for (const std::string& key : keys) {
    HITHER_TRY(volumes.visit(key, [&](const VolumeSet::View& view) {
      return copy.add(key, view.retirement, [&](const VolumeStores& target) -> Result<proto::CopyReport> {
        if (view.volume != nullptr) {
          return view.volume->copy_to(target, progress);
        }
        HITHER_ASSIGN(const VolumeStores source, volumes.stores_of(key));
        return copy_volume(source, kv::kLatest, target, progress);
      });
    }));
  }
  HITHER_TRY(replace_file(destination + "/backup", mark_for(keys)));
  return std::move(copy.reports);
}

Result<CopyReports> restore(const std::string& backup, const std::string& data_folder,
                            const StoreChoice& stores, const Progress& progress) {
  if (stores.metadata_in_memory || stores.objects_in_memory) {
    return fail(EINVAL, "a store in memory would not outlast the restore; name a folder");
  }
  HITHER_ASSIGN(const net::Identity authority, read_authority(backup));
  const VolumeFolders sources(backup, authority, {});
  HITHER_ASSIGN(const std::vector<std::string> keys, sources.keys());
  if (read_file(backup + "/backup").value_or("") != mark_for(keys) ||
      !std::ranges::all_of(keys, [&](const auto& key) { return is_whole(sources, key); })) {
    return fail(EINVAL, fmt::format("{} has lost some of its files; use another backup", backup));
  }
  HITHER_ASSIGN(const Descriptor lock, take_empty_folder(data_folder));
  HITHER_ASSIGN(Copy copy, begin_copy(data_folder, authority, stores));
  for (const std::string& key : keys) {
    HITHER_ASSIGN(const std::optional<Retirement> retirement, sources.retirement(key));
    HITHER_TRY(copy.add(key, retirement, [&](const VolumeStores& target) -> Result<proto::CopyReport> {
      HITHER_ASSIGN(const VolumeStores source, sources.open(key));
      return copy_volume(source, kv::kLatest, target, progress);
    }));
  }
  HITHER_TRY(record_stores(data_folder, stores));
  HITHER_TRY(mark_as_data_folder(data_folder));
  return std::move(copy.reports);
}

}  // namespace hither::server
