// ls and stat.
#include <fmt/core.h>
#include <sys/stat.h>

#include <algorithm>

#include "cli/commands.h"
#include "cli/json.h"
#include "cli/moments.h"
#include "cli/table.h"
#include "cli/target.h"
#include "cli/terminal.h"
#include "cli/words.h"

namespace hither::cli {
namespace {

/// As ls(1) writes it.
std::string mode_text(std::uint32_t mode) {
  constexpr std::string_view kTypes = "?pc?d?b?-?l?s???";
  constexpr std::uint32_t kLowestTypeBit = S_IFIFO;
  std::string text = kTypes[(mode & S_IFMT) / kLowestTypeBit] + std::string("rwxrwxrwx");
  for (std::size_t index = 1; index < text.size(); ++index) {
    text[index] = (mode & (1U << (text.size() - 1 - index))) != 0 ? text[index] : '-';
  }
  const auto mark = [&](std::uint32_t bit, std::size_t index, std::string_view letters) {
    if ((mode & bit) != 0) {
      text[index] = letters[text[index] == 'x' ? 0 : 1];
    }
  };
  mark(S_ISUID, 3, "sS");
  mark(S_ISGID, 6, "sS");
  mark(S_ISVTX, 9, "tT");
  return text;
}

std::string listing_text(std::span<const sdk::Entry> entries, bool details) {
  std::vector<Row> rows;
  for (const sdk::Entry& entry : entries) {
    if (details) {
      rows.push_back(
          {mode_text(entry.mode), std::to_string(entry.size), format_local(entry.modified.tv_sec),
           printable(entry.kind == sdk::Kind::kLink ? entry.name + " -> " + entry.target : entry.name)});
    } else {
      rows.push_back({printable(entry.name)});
    }
  }
  return format_table(details ? "<><<" : "<", rows);
}

/// Each is named by its path from the top.
sdk::Result<std::vector<sdk::Entry>> list_all_below(const sdk::Volume& volume, const sdk::Path& top) {
  std::vector<sdk::Entry> all;
  HITHER_TRY(
      volume.walk(top, [&](const std::string& below, const sdk::Path&, std::span<const sdk::Entry> entries) {
        for (const sdk::Entry& entry : entries) {
          all.emplace_back(entry).name = (sdk::Path(below) / entry.name).text;
        }
        return sdk::Result<void>();
      }));
  std::ranges::sort(all, {}, &sdk::Entry::name);
  return all;
}

}  // namespace

Result<void> run(const ListCommand& command) {
  HITHER_ASSIGN(const sdk::Volume volume, sdk::Volume::connect(command.place.name));
  const sdk::Path path = command.place.path;
  auto entries = command.recursive ? list_all_below(volume, path) : volume.list(path);
  if (!entries) {
    if (entries.error().code != ENOTDIR) {
      return fail(entries.error());
    }
    HITHER_ASSIGN(const sdk::Entry single, volume.stat(path));
    entries = std::vector{single};
  }
  return print(command.json ? entries_json(*entries) : listing_text(*entries, command.details));
}

Result<void> run(const StatCommand& command) {
  HITHER_ASSIGN(const sdk::Volume volume, sdk::Volume::connect(command.place.name));
  HITHER_ASSIGN(const sdk::Entry entry, volume.stat(command.place.path));
  if (command.json) {
    return print(entry_json(entry));
  }
  std::vector<Row> rows{{"path", printable(command.place.text())},
                        {"type", std::string(word_for(entry.kind))},
                        {"target", printable(entry.target)},
                        {"size", std::to_string(entry.size)},
                        {"mode", fmt::format("{:04o} ({})", entry.mode & ALLPERMS, mode_text(entry.mode))},
                        {"links", std::to_string(entry.links)},
                        {"modified", format_local(entry.modified.tv_sec)},
                        {"generation", entry.generation},
                        {"producer", printable(entry.producer)},
                        {"content type", printable(entry.content_type)},
                        {"digest", printable(entry.digest)}};
  std::erase_if(rows, [](const Row& row) { return row.back().empty(); });
  return print(format_table("<<", rows));
}

}  // namespace hither::cli
