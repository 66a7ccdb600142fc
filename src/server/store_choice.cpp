#include "server/store_choice.h"

#include <fmt/core.h>

#include <sstream>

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

}  // namespace

Result<SettledStores> settle_stores(const std::string& data_folder, StoreChoice asked) {
  if (asked.objects_in_memory && !asked.postgres_url.empty()) {
    return fail(
        EINVAL,
        "objects in memory would not outlast metadata in PostgreSQL; give --objects a bucket or a folder");
  }
  if (asked.memory_size != 0 && !asked.objects_in_memory) {
    return fail(EINVAL, "--memory-size limits only objects in memory; add --objects memory, or leave it out");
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
  const std::string text =
      fmt::format("{}\n{}\n{}\n", kinds_of(choice),
                  record.bucket.empty() ? choice.objects_folder : record.bucket, record.id);
  return read_file(path_in(data_folder)).value_or("") == text ? Result<void>()
                                                              : replace_file(path_in(data_folder), text);
}

}  // namespace hither::server
