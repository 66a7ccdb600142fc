#include "server/backup.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/file.h>

#include <filesystem>

#include "base/formats.h"
#include "kv/postgres.h"
#include "server/chunked/volume_copy.h"
#include "server/cluster/charter.h"
#include "server/cluster/registry_shelf.h"
#include "server/tenant.h"
#include "server/volume_folders.h"

namespace hither::server {
namespace {

constexpr std::string_view kMarkPrefix = "hither backup ";
constexpr std::string_view kMark = "hither backup 1\n";
static_assert(formats::kBackup == 1, "kMark holds the version");

std::string mark_for(const std::vector<std::string>& volumes) {
  return fmt::format("{}{}\n", kMark, fmt::join(volumes, "\n"));
}

Roster roster_in(const std::string& top) {
  return Roster([&](ShelfKind kind) { return make_folder_shelf(top, kind); });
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

/// A backup or a restore, while it is being filled.
struct Copy {
  std::string remedy;  ///< For when it fails.
  std::function<Result<VolumeStores>(const std::string&)> open;
  Listings volumes;
  CopyReports reports;

  /// A retired volume stays retired, and a purged one is listed, so that its key stays taken.
  Result<void> add(const std::string& key, const Still& source) {
    volumes.push_back({.key = key, .retirement = source.retirement});
    if (volumes.back().is_purged()) {
      return {};
    }
    const std::string name = source.retirement ? id_of_tenant(key) : name_of_tenant(key);
    HITHER_ASSIGN(const VolumeStores target, open(key));
    Result<proto::CopyReport> report = copy_volume(source.stores, source.version, target, source.progress);
    if (!report) {
      // The stores speak of "the server's disk", which here is the copy's.
      const Error& error = report.error();
      return fail(error.code,
                  fmt::format("cannot copy the volume '{}' ({}); {} and try again", name,
                              error.code == ENOSPC ? "the disk is full" : error.describe(), remedy));
    }
    reports.emplace_back(*std::move(report)).set_volume(name);
    return {};
  }

  Result<void> add_all(VolumeFolders& backup, const Progress& progress) {
    HITHER_ASSIGN(const std::vector<std::string> keys, backup.keys());
    for (const std::string& key : keys) {
      Still source{.progress = progress};
      HITHER_ASSIGN(source.retirement, backup.retirement(key));
      if (!source.retirement || !source.retirement->purged) {
        HITHER_ASSIGN(source.stores, backup.open(key));
      }
      HITHER_TRY(add(key, source));
    }
    return {};
  }

  Result<void> mark_in(VolumeFolders& folders) const {
    for (const Listing& one : volumes) {
      if (!one.is_purged()) {
        HITHER_TRY(folders.mark_in_service(one.key));
      }
      if (one.retirement) {
        HITHER_TRY(folders.mark_retired(one.key, *one.retirement));
      }
    }
    return {};
  }
};

Copy copy_into(const std::string& top, VolumeFolders& folders) {
  return {.remedy = "remove " + top,
          .open = [&folders](const std::string& key) { return folders.open(key); }};
}

Result<void> check_whole(const std::string& top, VolumeFolders& backup) {
  HITHER_ASSIGN(const std::vector<std::string> keys, backup.keys());
  const auto is_whole = [&](const std::string& key) {
    const std::optional<Retirement> retirement = backup.retirement(key).value_or(std::nullopt);
    return backup.is_complete(key) || (retirement && retirement->purged);
  };
  if (read_file(top + "/backup").value_or("") != mark_for(keys) || !std::ranges::all_of(keys, is_whole)) {
    return fail(EINVAL, fmt::format("{} has lost some of its files; use another backup", top));
  }
  return {};
}

struct Restore {
  VolumeFolders& backup;
  Roster roster;
  const net::Identity& authority;
  const ObjectSpace& objects;
  const Progress& progress;

  Result<CopyReports> into_folder(const std::string& top) const {
    const StoreRecord record = objects.record();
    HITHER_TRY(record.bucket.empty() ? Result<void>() : objects.put_mark(record.id));
    HITHER_TRY(replace_file(top + "/authority.pem", authority.pem()));
    VolumeFolders folders(top, objects, /*metadata_in_memory=*/false);
    Copy copy = copy_into(top, folders);
    HITHER_TRY(copy.add_all(backup, progress));
    HITHER_TRY(copy.mark_in(folders));
    HITHER_TRY(roster.copy_to(roster_in(top)));
    return std::move(copy.reports);
  }

  Result<CopyReports> into_database(const std::string& url) const {
    HITHER_ASSIGN(const auto database, kv::connect_postgres(url));
    HITHER_ASSIGN(const kv::Guard guard, cluster::begin_restore(database->registry(), authority, objects));
    const auto open = [&](const std::string& key) -> Result<VolumeStores> {
      VolumeStores stores;
      HITHER_ASSIGN(stores.objects, objects.open(key, /*must_exist=*/false));
      HITHER_ASSIGN(stores.metadata, database->open_store(key, guard));
      return stores;
    };
    Copy copy{.remedy = "make the database anew", .open = open};
    HITHER_TRY(copy.add_all(backup, progress));
    HITHER_TRY(roster.copy_to(
        Roster([&](ShelfKind kind) { return cluster::make_registry_shelf(database->registry(), kind); })));
    HITHER_TRY(cluster::finish_restore(database->registry(), copy.volumes));
    return std::move(copy.reports);
  }
};

}  // namespace

Result<CopyReports> back_up(const std::string& data_folder, Site& site, const std::string& destination,
                            const Progress& progress) {
  std::error_code unknown;
  if ((std::filesystem::weakly_canonical(destination, unknown).string() + "/")
          .starts_with(data_folder + "/")) {
    return fail(EINVAL, fmt::format("{} is inside the server's folder; name one elsewhere", destination));
  }
  HITHER_ASSIGN(const Listings all, site.list());
  HITHER_ASSIGN(const Descriptor lock, take_empty_folder(destination));
  VolumeFolders folders(destination);
  Copy copy = copy_into(destination, folders);
  std::vector<std::string> keys;
  for (const Listing& one : all) {
    const auto add = [&](const Still& source) { return copy.add(one.key, source); };
    HITHER_TRY(one.is_purged() ? add({.retirement = one.retirement})
                               : site.hold_still(one.key, progress, add));
    keys.push_back(one.key);
  }
  HITHER_TRY(copy.mark_in(folders));
  HITHER_TRY(roster_of(site).copy_to(roster_in(destination)));
  // Late, so that a backup which fails leaves no key behind.
  HITHER_TRY(replace_file(destination + "/authority.pem", site.authority().identity().pem()));
  HITHER_TRY(replace_file(destination + "/backup", mark_for(keys)));
  return std::move(copy.reports);
}

Result<CopyReports> restore(const std::string& backup, const std::string& data_folder,
                            const StoreChoice& stores, const Progress& progress) {
  if (stores.metadata_in_memory || stores.objects_in_memory) {
    return fail(EINVAL, "a store in memory would not outlast the restore; name a folder");
  }
  HITHER_ASSIGN(const net::Identity authority, read_authority(backup));
  VolumeFolders sources(backup);
  HITHER_TRY(check_whole(backup, sources));
  HITHER_ASSIGN(const Descriptor lock, take_empty_folder(data_folder));
  HITHER_ASSIGN(const auto bucket, connect_bucket_of(stores));
  const ObjectSpace objects(data_folder, stores, bucket, object::unique_name());
  const Restore job{.backup = sources,
                    .roster = roster_in(backup),
                    .authority = authority,
                    .objects = objects,
                    .progress = progress};
  HITHER_ASSIGN(CopyReports reports, stores.postgres_url.empty() ? job.into_folder(data_folder)
                                                                 : job.into_database(stores.postgres_url));
  HITHER_TRY(record_stores(data_folder, stores, objects.record()));
  HITHER_TRY(mark_as_data_folder(data_folder));
  return reports;
}

}  // namespace hither::server
