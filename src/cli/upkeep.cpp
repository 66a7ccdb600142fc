// gc, fsck, backup and restore.

#include <fmt/core.h>

#include <filesystem>

#include "cli/admin.h"
#include "cli/json.h"
#include "cli/quantities.h"
#include "cli/server_commands.h"
#include "cli/terminal.h"
#include "server/backup.h"

namespace hither::cli {
namespace {

std::string collected_text(const proto::AdminReply& reply, bool dry_run) {
  std::string text;
  for (const proto::CollectReport& report : reply.collected()) {
    const std::string garbage =
        fmt::format("{} of {}", count_of(report.chunks(), "chunk"), format_size(report.chunk_bytes()));
    text += dry_run ? fmt::format("{}: would collect {}", report.volume(), garbage)
                    : fmt::format("{}: freed {}; collected {} and {}", report.volume(),
                                  format_size(report.freed_bytes()), garbage,
                                  count_of(report.old_records(), "old record"));
    if (report.unlinked_files() != 0) {
      text += fmt::format(", with {} of absent clients", count_of(report.unlinked_files(), "unlinked file"));
    }
    if (report.history_bytes() != 0) {
      text += fmt::format("; {} stays as history, for snapshots, the retention or the grace",
                          format_size(report.history_bytes()));
    }
    if (report.absent_sessions() != 0) {
      text += fmt::format("; older files stay for {} that may have unsent work",
                          count_of(report.absent_sessions(), "absent mount"));
    }
    text += "\n";
  }
  return text;
}

std::string checked_text(const proto::AdminReply& reply) {
  std::string text;
  for (const proto::CheckReport& report : reply.checked()) {
    text += fmt::format("{}: {}{} ({}, {}, {}, {})\n", report.volume(),
                        report.problem_count() == 0 ? "clean" : count_of(report.problem_count(), "problem"),
                        report.repaired() ? fmt::format(", {} repaired", report.repairable()) : "",
                        count_of(report.inodes(), "inode"), count_of(report.chunks(), "chunk"),
                        count_of(report.objects(), "object"), count_of(report.snapshots(), "snapshot"));
    for (const std::string& problem : report.problems()) {
      text += fmt::format("  {}\n", problem);
    }
    for (const std::string& path : report.damaged_files()) {
      text += fmt::format("  damaged: {}\n", path);
    }
    if (std::cmp_greater(report.damaged_file_count(), report.damaged_files_size())) {
      text += fmt::format("  the server's log names all {} damaged files\n", report.damaged_file_count());
    }
  }
  return text;
}

Result<void> report_copy(const proto::AdminReply& reply, bool json, std::string_view next_step) {
  std::string text;
  std::uint64_t damaged = 0;
  for (const proto::CopyReport& report : reply.copied()) {
    text += fmt::format("{}: copied {}, {} and {}\n", report.volume(), count_of(report.inodes(), "inode"),
                        count_of(report.snapshots(), "snapshot"), format_size(report.stored_bytes()));
    damaged += report.damaged_chunks();
  }
  HITHER_TRY(print(json ? copied_json(reply) : text));
  if (damaged != 0) {
    return fail(
        EIO,
        fmt::format("the copy is finished, but holds {}; {} 'hither fsck --verify-data' to name the files",
                    count_of(damaged, "damaged chunk"), next_step));
  }
  return {};
}

}  // namespace

Result<void> run(const CollectCommand& command) {
  proto::AdminRequest request;
  request.mutable_collect()->set_dry_run(command.dry_run);
  if (command.grace) {
    request.mutable_collect()->set_grace_s(command.grace->count());
  }
  HITHER_ASSIGN(const proto::AdminReply reply, ask_server(command.data_folder, request));
  return print(command.json ? collected_json(reply) : collected_text(reply, command.dry_run));
}

Result<void> run(const CheckCommand& command) {
  proto::AdminRequest request;
  request.mutable_check()->set_verify_data(command.options.verify_data);
  request.mutable_check()->set_repair(command.options.repair);
  HITHER_ASSIGN(const proto::AdminReply reply, ask_server(command.data_folder, request));
  HITHER_TRY(print(command.json ? checked_json(reply) : checked_text(reply)));
  const auto& reports = reply.checked();
  if (std::ranges::any_of(reports, [](const auto& one) { return one.problem_count() > one.repairable(); })) {
    return fail(EIO, "there is damage; write the damaged files again from a good copy, or restore a backup");
  }
  if (std::ranges::any_of(reports,
                          [](const auto& one) { return one.repairable() != 0 && !one.repaired(); })) {
    return fail(EIO, "some counts are wrong; run this again with --repair");
  }
  return {};
}

Result<void> run(const BackupCommand& command) {
  std::error_code error;
  proto::AdminRequest request;
  request.set_back_up_to(std::filesystem::absolute(command.backup, error).lexically_normal());
  if (error) {
    return fail(error.value(), fmt::format("cannot resolve {}: {}", command.backup, error.message()));
  }
  HITHER_ASSIGN(const proto::AdminReply reply, ask_server(command.data_folder, request));
  return report_copy(reply, command.json, "run");
}

Result<void> run(const RestoreCommand& command) {
  ProgressLine line;
  HITHER_ASSIGN(
      const server::CopyReports reports,
      server::restore(command.backup, command.data_folder, command.stores, [&](std::string_view activity) {
        line.show(activity);
        return Result<void>();
      }));
  line.clear();
  proto::AdminReply reply;
  reply.mutable_copied()->Add(reports.begin(), reports.end());
  return report_copy(reply, command.json, "serve it and run");
}

}  // namespace hither::cli
