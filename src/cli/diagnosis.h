#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.h"

namespace hither::client {
struct Folders;
}  // namespace hither::client

/// The checks of `hither doctor`. None changes anything.
namespace hither::cli {

struct Diagnosis {
  enum class Level : std::uint8_t { kOk, kSkipped, kWarning, kFailure };

  /// From a sentence of the form "cause; next step".
  static Diagnosis of_error(std::string_view check, std::string subject, const Error& error);

  std::string_view check;
  std::string subject;  ///< A profile's name or a path, or empty.
  Level level = Level::kOk;
  std::string finding;
  std::string advice;  ///< What to do about a warning or a failure.
};

std::string_view word_for(Diagnosis::Level level);

// Of this machine, in doctor_machine.cpp.
Diagnosis diagnose_fuse();
std::vector<Diagnosis> diagnose_disks(const client::Folders& folders);

/// Of the user's mounts and their volumes' space: all, or those of one profile.
std::vector<Diagnosis> diagnose_mounts(const std::string& name);

/// Reach, certificate, clock and transport, in doctor_server.cpp. Waits some seconds for a server that does
/// not answer.
std::vector<Diagnosis> diagnose_server(const client::Folders& folders, const std::string& name);

}  // namespace hither::cli
