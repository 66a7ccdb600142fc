#pragma once

#include <sys/types.h>

#include <functional>
#include <string>

#include "base/clock.h"
#include "base/file.h"
#include "base/result.h"

/// The life of a process that serves.
namespace hither::cli {

/// Calls its argument once it is serving, and returns when it has ended.
using Service = std::function<Result<void>(const std::function<void()>& ready)>;

/// Runs `service` in a child that holds none of the caller's descriptors, terminal or working folder, and
/// logs to `log_path`. Returns once it is ready, or with its error. No thread may have started.
Result<void> run_in_background(const std::string& log_path, const Service& service);

/// As lock_file(), but it waits for its turn.
Result<Descriptor> await_lock(const std::string& path);

/// Raises the limit on descriptors, and turns SIGPIPE and SIGXFSZ into errors.
void prepare_to_serve();

/// From now on SIGTERM, SIGINT and SIGHUP do not end the process, but make this descriptor readable.
/// Called once in a process.
Result<int> catch_stop_signals();

/// Whether any of them arrived since the last call.
bool take_stop_signal();

/// After catch_stop_signals(): SIGHUP no longer stops, but counts on this event descriptor.
Result<int> catch_reload_signal();

/// Another process, by a handle that cannot come to mean a later one.
class OtherProcess {
 public:
  explicit OtherProcess(pid_t id);

  Result<void> terminate() const;
  Result<void> await_exit(Duration patience) const;

 private:
  Descriptor handle_;
};

}  // namespace hither::cli
