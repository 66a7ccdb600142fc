#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <string>

#include "base/clock.h"
#include "base/ids.h"
#include "client/client.h"
#include "net/control_socket.h"
#include "proto/mount.pb.h"

namespace hither::cli {

/// A mount's end of its control socket, and the owner of its client. Thread-safe.
class MountService {
 public:
  /// `whereabouts` is without an inode.
  MountService(const std::string& volume, const std::string& mount_point, proto::Whereabouts whereabouts)
      : whereabouts_(std::move(whereabouts)) {
    latest_.set_volume(volume);
    latest_.set_profile(whereabouts_.profile());
    latest_.set_mount_point(mount_point);
  }

  /// Once, and before all else.
  Result<void> connect(const net::Dial& dial, const client::Options& options);

  /// Until end().
  [[nodiscard]] client::Client& client() { return *client_; }

  using Work = std::function<Result<void>(client::Call&)>;

  /// For a front end that holds writes of its own. Null puts the client's back.
  void replace_sync(Work sync);

  /// How things stand, without asking the server.
  [[nodiscard]] proto::MountReport report();

  /// Answers one caller.
  void serve(net::ControlLine& line);

  /// Once the kernel makes no more calls: closes the client and tells every caller the outcome. Gives up,
  /// leaving what is unsent in the journal, if the server stays out of reach or `told_to_stop` says so.
  Result<void> end(const std::function<bool()>& told_to_stop);

 private:
  void serve_status(net::ControlLine& line);
  void serve_sync(net::ControlLine& line);
  void serve_warm(net::ControlLine& line, InodeId top);
  void serve_locate(net::ControlLine& line, InodeId inode);

  /// Runs a call of the client while `show` takes reports. Nothing if the mount's end overtook it.
  std::optional<Result<void>> attend(const std::function<Result<void>(client::Call&)>& work,
                                     const std::function<bool(const proto::MountReport&)>& show);
  void follow_to_end(net::ControlLine& line);

  const proto::Whereabouts whereabouts_;
  const Instant started_ = BootClock::now();
  std::atomic<int> impatient_callers_ = 0;

  std::mutex mutex_;
  std::condition_variable changed_;
  proto::MountReport latest_;  ///< `done` after the end.
  Work sync_;
  int running_calls_ = 0;
  std::unique_ptr<client::Client> client_;  ///< Null after the end.
};

}  // namespace hither::cli
