#include "server/store_choice.h"

#include <fmt/core.h>

#include "base/file.h"

namespace hither::server {
namespace {

std::string path_in(const std::string& data_folder) { return data_folder + "/stores"; }

std::string kinds_of(const StoreChoice& choice) {
  return fmt::format("metadata in {} and objects {}", choice.metadata_in_memory ? "memory" : "SQLite",
                     choice.objects_in_memory ? "in memory" : "on disk");
}

}  // namespace

Result<StoreChoice> settle_stores(const std::string& data_folder, StoreChoice asked) {
  const Result<std::string> text = read_file(path_in(data_folder));
  if (!text) {
    return text.error().code == ENOENT ? Result<StoreChoice>(asked) : fail(text.error());
  }
  const std::string kinds = text->substr(0, text->find('\n'));
  if (kinds != kinds_of(asked)) {
    return fail(EINVAL,
                fmt::format("{} keeps its {}; serve it with the --meta and --objects that it was made with, "
                            "or give --data a new folder",
                            data_folder, kinds));
  }
  if (asked.objects_folder.empty() && text->size() > kinds.size() + 1) {
    asked.objects_folder = text->substr(kinds.size() + 1, text->size() - kinds.size() - 2);
  }
  return asked;
}

Result<void> record_stores(const std::string& data_folder, const StoreChoice& choice) {
  const std::string text = fmt::format("{}\n{}\n", kinds_of(choice), choice.objects_folder);
  return read_file(path_in(data_folder)).value_or("") == text ? Result<void>()
                                                              : replace_file(path_in(data_folder), text);
}

}  // namespace hither::server
