#pragma once

#include <chrono>
#include <optional>
#include <string>

#include "base/clock.h"
#include "cli/mount_table.h"
#include "cli/terminal.h"
#include "net/control_socket.h"
#include "proto/mount.pb.h"

/// The command line's end of a mount's control socket.
namespace hither::cli {

/// How long an unmount waits for a server that is out of reach.
inline constexpr std::chrono::seconds kOutagePatience{10};

/// Of the socket's file, in the runtime folder.
std::string socket_name(const std::string& source);

/// One request to a mount's process, and its reports. Destroying it calls the request off.
class MountLink {
 public:
  /// ENOTCONN if the process has died and left the mount behind.
  static Result<MountLink> open(const MountEntry& mount, const proto::MountRequest& request);
  static Result<MountLink> open(const MountEntry& mount, proto::MountRequest::Kind kind,
                                bool impatient = false);

  /// They come several times a second. The last is `done`.
  Result<proto::MountReport> next_report();

  [[nodiscard]] pid_t process() const { return line_.peer_process(); }

 private:
  MountLink(net::ControlLine line, std::string point) : line_(std::move(line)), point_(std::move(point)) {}

  net::ControlLine line_;
  std::string point_;
};

/// `kind` is STATUS or ACTIVITY.
Result<proto::MountReport> ask_status(const MountEntry& mount,
                                      proto::MountRequest::Kind kind = proto::MountRequest::STATUS);

/// The last report, which is not `done` if the server stayed out of reach.
Result<proto::MountReport> sync_while_reachable(const MountEntry& mount);

struct MountedInode {
  MountEntry mount;
  std::uint64_t inode = 0;  ///< As the mount numbers it.
  mode_t mode = 0;
};

/// What a path leads to. Unlike MountTable::find_hither(), it asks the mount, and so may wait for the server.
Result<MountedInode> find_inode(const std::string& given);

/// What a report that is `done` came to.
Result<void> outcome_of(const proto::MountReport& report);

/// Times how long a server has been out of reach without a break.
class Outage {
 public:
  Duration note(bool connected);

 private:
  std::optional<Instant> since_;
};

/// Keeps a person informed while a mount sends: progress on a terminal, and one message for each problem.
class SendingDisplay {
 public:
  /// `prospect` ends the message about a problem.
  explicit SendingDisplay(std::string prospect) : prospect_(std::move(prospect)) {}

  void show(const proto::MountReport& report);

 private:
  std::string prospect_;
  ProgressLine progress_;
  bool told_ = false;
};

}  // namespace hither::cli
