// The whole local tree is looked at first, so that what cannot be read stops the command before any change.
#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <filesystem>

#include "base/file.h"
#include "cli/commands.h"
#include "cli/json.h"
#include "cli/passphrase_source.h"
#include "cli/quantities.h"
#include "cli/target.h"
#include "cli/transfer_meter.h"

namespace hither::cli {
namespace {

/// What is to be published. The first item is the top, and a folder comes before what is in it.
struct Load {
  std::vector<sdk::Item> items;
  std::uint64_t files = 0;
  std::uint64_t bytes = 0;
};

Failure unreadable(const std::string& path, int code) {
  return fail(code, fmt::format("cannot read {} ({}); nothing was published", printable(path),
                                Error{.code = code}.describe()));
}

/// The top may be a link to follow, or a pipe. Below it, only files, folders and links count.
Result<void> add_item(const PutCommand& command, const std::string& below, Load& load) {
  const bool is_top = below.empty();
  const std::string local = is_top ? command.from : command.from + "/" + below;
  struct stat status{};
  if ((is_top ? stat : lstat)(local.c_str(), &status) != 0 ||
      (!S_ISLNK(status.st_mode) && access(local.c_str(), R_OK) != 0)) {
    return unreadable(local, errno);
  }
  sdk::Item item =
      is_top ? command.like
             : sdk::Item{.producer = command.like.producer, .content_type = command.like.content_type};
  item.path = below;
  if (S_ISDIR(status.st_mode) || S_ISREG(status.st_mode) || S_ISLNK(status.st_mode)) {
    item.mode = status.st_mode & ACCESSPERMS;
    item.modified = status.st_mtim;
  } else if (!is_top) {
    tell(fmt::format("leaving out {}, which is not a file, a folder or a link", printable(local)));
    return {};
  }
  std::error_code error;
  if (S_ISDIR(status.st_mode)) {
    item.kind = sdk::Kind::kFolder;
  } else if (S_ISLNK(status.st_mode)) {
    item.kind = sdk::Kind::kLink;
    item.target = std::filesystem::read_symlink(local, error);
  } else {
    item.source = sdk::from_file(local);
    ++load.files;
    load.bytes += static_cast<std::uint64_t>(status.st_size);
  }
  load.items.push_back(std::move(item));
  return error ? unreadable(local, error.value()) : Result<void>();
}

Result<Load> gather(const PutCommand& command) {
  Load load;
  if (command.from == kStandardStream) {
    load.items.emplace_back(command.like).source = sdk::from_descriptor(STDIN_FILENO);
    load.files = 1;
    return load;
  }
  HITHER_TRY(add_item(command, "", load));
  for (std::size_t index = 0; index < load.items.size(); ++index) {
    if (load.items[index].kind != sdk::Kind::kFolder) {
      continue;
    }
    const sdk::Path below = load.items[index].path;
    HITHER_ASSIGN(const std::vector<std::string> names, list_folder(command.from + "/" + below.text));
    for (const std::string& name : names) {
      HITHER_TRY(add_item(command, (below / name).text, load));
    }
  }
  return load;
}

Result<VolumePath> choose_destination(const sdk::Volume& volume, const PutCommand& command, bool of_folder) {
  if (of_folder && !command.like.if_generation.empty()) {
    return fail(EISDIR, fmt::format("{} is a folder, which has no generation; leave out --if-generation",
                                    printable(command.from)));
  }
  VolumePath place = command.to;
  bool goes_inside = place.path.ends_with('/');
  if (!goes_inside && !of_folder) {
    const sdk::Result<sdk::Entry> there = volume.stat(place.path, /*follow=*/true);
    goes_inside = there && there->kind == sdk::Kind::kFolder;
  }
  if (!goes_inside || (of_folder && command.from.ends_with('/'))) {
    return place;
  }
  if (command.from == kStandardStream) {
    return fail(EISDIR, fmt::format("{} is a folder, and standard input has no name; name a file in it",
                                    printable(place.text())));
  }
  place.path = (sdk::Path(place.path) / last_name_in(command.from)).text;
  return place;
}

/// The entry is the last one published. It was `repeated` if all of it was.
Result<sdk::Published> publish_in_parts(const sdk::Volume& volume, const sdk::Path& place, const Load& load,
                                        const std::string& request_id) {
  TransferMeter meter(load.bytes);
  sdk::Published whole{.repeated = true};
  for (std::size_t first = 0; first < load.items.size(); first += sdk::kMostItems) {
    const std::span items =
        std::span(load.items).subspan(first, std::min(sdk::kMostItems, load.items.size() - first));
    std::uint64_t counted = 0;
    const sdk::PublishOptions options{.request_id = first == 0 || request_id.empty()
                                                        ? request_id
                                                        : fmt::format("{}\n{}", request_id, first),
                                      .on_progress = [&](std::uint64_t bytes) {
                                        meter.add(bytes - std::min(std::exchange(counted, bytes), bytes));
                                      }};
    sdk::Result<sdk::Published> part = volume.publish(place, items, options);
    if (!part) {
      return first == 0
                 ? fail(part.error())
                 : fail(part.error().code, fmt::format("{} (the first {} of {} entries are published, and "
                                                       "running this again adds the rest)",
                                                       part.error().message, first, load.items.size()));
    }
    part->bytes += whole.bytes;
    part->uploaded_bytes += whole.uploaded_bytes;
    part->repeated &= whole.repeated;
    whole = *std::move(part);
  }
  return whole;
}

}  // namespace

Result<void> run(const PutCommand& command) {
  HITHER_ASSIGN(const Load load, gather(command));
  const bool of_folder = load.items.front().kind == sdk::Kind::kFolder;
  if (command.like.if_absent && command.request_id.empty() && load.items.size() > sdk::kMostItems) {
    return fail(
        E2BIG,
        fmt::format("{} has over {} entries and goes in several commits, so --if-absent would refuse to "
                    "finish it after a failure; add --request-id",
                    printable(command.from), sdk::kMostItems));
  }
  HITHER_ASSIGN(const sdk::Volume volume, connect_for_content(command.to.name, command.passphrase_file));
  HITHER_ASSIGN(const VolumePath place, choose_destination(volume, command, of_folder));
  // The server decides, but only after the upload.
  if (command.like.if_absent && command.request_id.empty() && load.bytes > kMiB && volume.stat(place.path)) {
    return fail(EEXIST, fmt::format("{} already exists, so nothing was published", printable(place.path)));
  }
  HITHER_ASSIGN(const sdk::Published published,
                publish_in_parts(volume, place.path, load, command.request_id));
  tell_of_unreachable(published.unreachable, "may become conflict copies");
  if (command.json) {
    return print(published_json(place.path, load.files, published, /*with_entry=*/!of_folder));
  }
  return print(
      fmt::format("{} {}: {}, {}\n", published.repeated ? "already published" : "published",
                  printable(place.text()), format_size(published.bytes),
                  of_folder ? count_of(load.files, "file") : "generation " + published.entry.generation));
}

}  // namespace hither::cli
