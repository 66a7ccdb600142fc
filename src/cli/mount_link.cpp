#include "cli/mount_link.h"

#include <fmt/core.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <unistd.h>

#include <filesystem>

#include "base/file.h"
#include "cli/quantities.h"
#include "cli/status_text.h"
#include "client/profile.h"

namespace hither::cli {
namespace {

constexpr std::chrono::seconds kReportPatience{30};

std::vector<std::string> names_in(const std::string& folder) {
  return list_folder(folder).value_or(std::vector<std::string>());
}

/// Only the mount's owner can speak for it.
std::optional<net::ControlLine> connect_at(const std::string& path, const MountEntry& mount) {
  Result<net::ControlLine> line = net::ControlLine::connect(path);
  return line && line->peer_user() == mount.owner ? std::optional(*std::move(line)) : std::nullopt;
}

/// For a caller with other XDG folders than the mounter's, as under sudo or cron. The mount's process holds
/// its socket's file open, and the kernel shows that only to the same user and to root.
std::optional<net::ControlLine> connect_through_process(const MountEntry& mount) {
  for (const std::string& id : names_in("/proc")) {
    const std::string process = "/proc/" + id;
    struct stat status{};
    if (stat(process.c_str(), &status) != 0 || status.st_uid != mount.owner ||
        !read_file(process + "/comm").value_or("").starts_with("hither")) {
      continue;
    }
    for (const std::string& number : names_in(process + "/fd")) {
      const std::string path = fmt::format("{}/fd/{}", process, number);
      std::error_code gone;
      if (std::filesystem::read_symlink(path, gone)
              .filename()
              .native()
              .starts_with(socket_name(mount.source))) {
        return connect_at(path, mount);
      }
    }
  }
  return std::nullopt;
}

Result<net::ControlLine> connect_to(const MountEntry& mount) {
  if (mount.is_preloaded()) {
    std::ignore = access(mount.point.c_str(), F_OK);  // The library starts an agent that is only named.
    if (auto line = connect_at(mount.agent_folder + "/" + socket_name(mount.source), mount)) {
      return *std::move(line);
    }
    return fail(ENOTCONN, fmt::format("the agent behind {} has ended; the next 'hither run' or 'hither "
                                      "mount' of '{}' sends any work that it left unsent",
                                      mount.point, mount.profile()));
  }
  const Result<client::Folders> folders = client::Folders::from_environment();
  auto line = folders ? connect_at(folders->runtime + "/" + socket_name(mount.source), mount) : std::nullopt;
  if (!line) {
    line = connect_through_process(mount);
  }
  if (line) {
    return *std::move(line);
  }
  // Unlike stat, statfs is never answered from the kernel's cache.
  if (struct statfs usage{};
      statfs(mount.point.c_str(), &usage) != 0 && (errno == ENOTCONN || errno == ECONNABORTED)) {
    return fail(ENOTCONN,
                fmt::format("the process behind {0} has died; run 'hither mount {1} {0}', which also sends "
                            "any work that it left unsent",
                            mount.point, mount.profile()));
  }
  return fail(EPERM,
              fmt::format("cannot reach the process behind {}; run this as the user who mounted it (id {})",
                          mount.point, mount.owner));
}

}  // namespace

std::string socket_name(const std::string& source) { return source.substr(source.find('@') + 1) + ".sock"; }

Result<MountLink> MountLink::open(const MountEntry& mount, proto::MountRequest::Kind kind, bool impatient) {
  proto::MountRequest request;
  request.set_kind(kind);
  request.set_impatient(impatient);
  return open(mount, request);
}

Result<MountLink> MountLink::open(const MountEntry& mount, const proto::MountRequest& request) {
  HITHER_ASSIGN(net::ControlLine line, connect_to(mount));
  std::ignore = line.send(request.SerializeAsString());  // next_report() explains a broken line.
  return MountLink(std::move(line), mount.point.empty() ? socket_name(mount.source) : mount.point);
}

Result<proto::MountReport> MountLink::next_report() {
  const Result<std::string> bytes = line_.receive(kReportPatience);
  if (!bytes && bytes.error().code == ETIMEDOUT) {
    return fail(ETIMEDOUT,
                fmt::format("the process behind {} (id {}) does not answer; see whether it is stopped",
                            point_, process()));
  }
  proto::MountReport report;
  if (!bytes || !report.ParseFromString(*bytes)) {
    return fail(ENOTCONN,
                fmt::format("the process behind {} ended without an answer; mount it again to send any "
                            "work that it left unsent",
                            point_));
  }
  return report;
}

Result<proto::MountReport> ask_status(const MountEntry& mount, proto::MountRequest::Kind kind) {
  HITHER_ASSIGN(MountLink link, MountLink::open(mount, kind));
  return link.next_report();
}

Result<proto::MountReport> sync_while_reachable(const MountEntry& mount) {
  HITHER_ASSIGN(MountLink link, MountLink::open(mount, proto::MountRequest::SYNC));
  SendingDisplay display("waiting up to " + format_duration(kOutagePatience) + " for the server");
  Outage outage;
  while (true) {
    HITHER_ASSIGN(proto::MountReport report, link.next_report());
    if (report.done() || outage.note(report.connected()) >= kOutagePatience) {
      return report;
    }
    display.show(report);
  }
}

Result<MountedInode> find_inode(const std::string& given) {
  // Links are followed first, since one may lead to another mount.
  std::error_code error;
  const std::string path = std::filesystem::canonical(given, error);
  struct stat status{};
  const bool found = !error && stat(path.c_str(), &status) == 0;
  const Error cause{.code = error ? error.value() : errno};
  HITHER_ASSIGN(const MountTable table, MountTable::read());
  if (found) {
    HITHER_ASSIGN(const MountEntry mount, table.find_hither(path));
    return MountedInode{.mount = mount, .inode = status.st_ino, .mode = status.st_mode};
  }
  if (const Result<MountEntry> mount = table.find_hither(given)) {
    if (const auto report = ask_status(*mount); report && report->ended()) {
      return fail(cause.code, report->problem());
    }
  }
  return fail(cause.code, fmt::format("cannot find {} ({}); give a file or folder inside a Hither mount",
                                      given, cause.describe()));
}

Result<void> outcome_of(const proto::MountReport& report) {
  return report.has_failure() ? fail(report.failure().code(), report.failure().message()) : Result<void>();
}

Duration Outage::note(bool connected) {
  const Instant now = BootClock::now();
  since_ = connected ? std::nullopt : std::optional(since_.value_or(now));
  return now - since_.value_or(now);
}

void SendingDisplay::show(const proto::MountReport& report) {
  const bool troubled = !report.connected() || !report.problem().empty();
  if (!std::exchange(told_, troubled) && troubled) {
    progress_.clear();
    tell(fmt::format("{}; {}", describe_trouble(report), prospect_));
  }
  progress_.show(fmt::format("{} to send", describe_unsent(report)));
}

}  // namespace hither::cli
