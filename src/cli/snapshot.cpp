// snapshot and clone.
#include <fmt/core.h>

#include "cli/commands.h"
#include "cli/json.h"
#include "cli/moments.h"
#include "cli/quantities.h"
#include "cli/table.h"
#include "cli/target.h"
#include "cli/terminal.h"
#include "cli/words.h"

namespace hither::cli {
namespace {

Result<void> create(const sdk::Volume& volume, const sdk::Path& folder, const SnapshotCommand& command) {
  HITHER_ASSIGN(const sdk::Snapshot made, volume.create_snapshot(folder, command.name));
  tell_of_unreachable(made.unreachable, "are not in the snapshot");
  return print(command.json ? snapshot_json(made)
                            : printable((sdk::Path(command.path) / ".snapshots" / made.name).text) + "\n");
}

Result<void> list(const sdk::Volume& volume, const sdk::Path& folder, const SnapshotCommand& command) {
  HITHER_ASSIGN(const std::vector<sdk::Snapshot> snapshots, volume.list_snapshots(folder));
  if (command.json) {
    return print(snapshots_json(snapshots));
  }
  std::vector<Row> rows;
  rows.reserve(snapshots.size());
  for (const sdk::Snapshot& snapshot : snapshots) {
    rows.push_back({printable(snapshot.name), format_local(snapshot.created.tv_sec)});
  }
  return print(format_table("<<", rows));
}

Result<void> diff(const sdk::Volume& volume, const sdk::Path& folder, const SnapshotCommand& command) {
  HITHER_ASSIGN(const std::vector<sdk::Difference> differences, volume.diff_snapshot(folder, command.name));
  if (command.json) {
    return print(differences_json(differences));
  }
  std::string text;
  for (const sdk::Difference& found : differences) {
    text += fmt::format("{:10}  {}{}\n", word_for(found.what), printable(found.path),
                        found.kind == sdk::Kind::kFolder ? "/" : "");
  }
  return print(text);
}

Result<void> restore(const sdk::Volume& volume, const sdk::Path& folder, const SnapshotCommand& command) {
  HITHER_ASSIGN(const sdk::Restored restored, volume.restore_snapshot(folder, command.name));
  tell_of_unreachable(restored.unreachable, "may still arrive, or become conflict copies");
  return print(command.json ? restored_json(restored)
                            : fmt::format("restored {} to '{}', changing {}\n", printable(command.path),
                                          printable(command.name), count_of(restored.names, "name")));
}

}  // namespace

Result<void> run(const SnapshotCommand& command) {
  using enum SnapshotCommand::Action;
  HITHER_ASSIGN(const Target folder, Target::find(command.path));
  if (command.action != kList && command.action != kDiff) {
    HITHER_TRY(folder.check_writable());
  }
  HITHER_ASSIGN(const sdk::Volume volume, folder.connect());
  switch (command.action) {
    case kCreate:
      return create(volume, folder.path, command);
    case kList:
      return list(volume, folder.path, command);
    case kDiff:
      return diff(volume, folder.path, command);
    case kRestore:
      return restore(volume, folder.path, command);
    case kDelete:
      HITHER_TRY(volume.delete_snapshot(folder.path, command.name));
  }
  return {};
}

Result<void> run(const CloneCommand& command) {
  HITHER_ASSIGN(const Target from, Target::find(command.path));
  HITHER_ASSIGN(const Target to, Target::find_new(command.new_path));
  if (from.volume_id != to.volume_id) {
    return fail(EXDEV,
                fmt::format("{} and {} are in different volumes, which share no data; copy it with 'cp -a'",
                            printable(from.given), printable(to.given)));
  }
  HITHER_TRY(to.check_writable());
  HITHER_ASSIGN(const sdk::Volume volume, to.connect());
  HITHER_ASSIGN(const sdk::Cloned cloned, volume.clone(from.path, to.path));
  tell_of_unreachable(cloned.unreachable, "are not in the clone");
  return print(command.json ? cloned_json(cloned)
                            : fmt::format("cloned {} ({})\n", count_of(cloned.inodes, "inode"),
                                          format_size(cloned.bytes)));
}

}  // namespace hither::cli
