#include "server/store_choice.h"

#include <fmt/core.h>

#include <filesystem>
#include <sstream>

#include "base/bytes.h"
#include "base/file.h"

namespace hither::server {
namespace {

std::string path_in(const std::string& data_folder) { return data_folder + "/stores"; }

std::string kinds_of(const StoreChoice& choice) {
  const char* database = choice.postgres_url.empty() ? "SQLite" : "PostgreSQL";
  const char* lasting = choice.s3_url.empty() ? "on disk" : "in a bucket";
  return fmt::format("metadata in {} and objects {}", choice.metadata_in_memory ? "memory" : database,
                     choice.objects_in_memory ? "in memory" : lasting);
}

/// Absolute, with no links, and ending in a slash.
std::string plain_path(const std::string& path) {
  std::error_code unknown;
  return (std::filesystem::weakly_canonical(std::filesystem::absolute(path, unknown), unknown) / "").string();
}

/// Clients' unsent work is meant for the volume that they knew.
Result<void> check_same_export(const std::string& data_folder, const std::string& recorded,
                               const std::string& asked) {
  if (recorded == printable(asked)) {
    return {};
  }
  return fail(
      EINVAL,
      recorded.empty()
          ? fmt::format("{} holds volumes of its own, so it cannot serve an export; give --data a new folder",
                        data_folder)
          : fmt::format("{} belongs to the export of {}; give --export that folder, or --data a new one",
                        data_folder, recorded));
}

}  // namespace

Result<void> check_export(const std::string& data_folder, const StoreChoice& asked) {
  if (asked.export_folder.empty()) {
    return {};
  }
  if (asked != StoreChoice{.export_folder = asked.export_folder}) {
    return fail(EINVAL, "an export keeps its files in the exported folder; leave out --meta and --objects");
  }
  if (std::error_code unknown; !std::filesystem::is_directory(asked.export_folder, unknown)) {
    return fail(ENOTDIR, fmt::format("{} is not a folder that you can reach; give --export one that is",
                                     asked.export_folder));
  }
  const std::string exported = plain_path(asked.export_folder);
  const std::string own = plain_path(data_folder);
  if (own.starts_with(exported) || exported.starts_with(own)) {
    return fail(EINVAL, fmt::format("{} and {} overlap, so clients could reach the server's own files; "
                                    "give --data a folder outside the export",
                                    asked.export_folder, data_folder));
  }
  return {};
}

Result<SettledStores> settle_stores(const std::string& data_folder, StoreChoice asked) {
  if (asked.objects_in_memory && !asked.postgres_url.empty()) {
    return fail(
        EINVAL,
        "objects in memory would not outlast metadata in PostgreSQL; give --objects a bucket or a folder");
  }
  if (asked.memory_size != 0 && !asked.objects_in_memory) {
    return fail(EINVAL, "--memory-size limits only objects in memory; add --objects memory, or leave it out");
  }
  if (!asked.export_folder.empty()) {
    asked.export_folder = plain_path(asked.export_folder);
  }
  SettledStores settled{.choice = std::move(asked)};
  const Result<std::string> text = read_file(path_in(data_folder));
  if (!text) {
    return text.error().code == ENOENT ? Result<SettledStores>(settled) : fail(text.error());
  }
  std::istringstream lines(*text);
  std::string kinds;
  std::string place;
  std::getline(lines, kinds);
  std::getline(lines, place);
  std::getline(lines, settled.record.id);
  std::string exported;
  std::getline(lines, exported);
  HITHER_TRY(check_same_export(data_folder, exported, settled.choice.export_folder));
  if (kinds != kinds_of(settled.choice)) {
    return fail(EINVAL,
                fmt::format("{} keeps its {}; serve it with the --meta and --objects that it was made with, "
                            "or give --data a new folder",
                            data_folder, kinds));
  }
  if (!settled.choice.s3_url.empty()) {
    settled.record.bucket = place;
  } else if (settled.choice.objects_folder.empty()) {
    settled.choice.objects_folder = place;
  }
  return settled;
}

Result<void> record_stores(const std::string& data_folder, const StoreChoice& choice,
                           const StoreRecord& record) {
  const std::string text = fmt::format(
      "{}\n{}\n{}\n{}", kinds_of(choice), record.bucket.empty() ? choice.objects_folder : record.bucket,
      record.id, choice.export_folder.empty() ? "" : printable(choice.export_folder) + "\n");
  return read_file(path_in(data_folder)).value_or("") == text ? Result<void>()
                                                              : replace_file(path_in(data_folder), text);
}

}  // namespace hither::server
