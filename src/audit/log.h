#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include "audit/files.h"
#include "audit/recorder.h"
#include "base/result.h"

namespace hither::audit {

struct LogOptions {
  Rotation rotation;
  std::size_t backlog_size = 16 * kMiB;  ///< It holds up to twice this in memory.
};

/// A server's audit log, and the one thread that writes it. Events are in the file a tenth of a second after
/// they were recorded, and on the disk a second later. While the disk is full or slow they wait, and those
/// that find no room are counted in an `audit.dropped`. Thread-safe.
class Log {
 public:
  /// In the folder `audit` of `data_folder`.
  static Result<std::unique_ptr<Log>> open(const std::string& data_folder, const LogOptions& options = {});

  /// Writes and syncs what has been recorded.
  virtual ~Log() = default;

  [[nodiscard]] virtual Recorder recorder() const = 0;

  /// Returns once the file has what has been recorded, or that has failed.
  virtual Result<void> flush() = 0;

  /// For SIGHUP: goes on in a new file, if another program has renamed the old one.
  virtual Result<void> reopen() = 0;

  /// Why the latest write failed, if it did. Does not wait for the disk.
  [[nodiscard]] virtual Result<void> health() const = 0;

  [[nodiscard]] virtual std::uint64_t dropped() const = 0;
};

}  // namespace hither::audit
