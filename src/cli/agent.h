#pragma once

#include "cli/agent_address.h"
#include "cli/commands.h"
#include "net/control_socket.h"

namespace hither::cli {

/// Keeps an agent from ending.
class HeldAgent {
 public:
  /// Starts it unless it runs. It then stays for at least `linger` after its last use. No thread may have
  /// started.
  static Result<HeldAgent> find_or_start(const MountCommand& command, std::chrono::milliseconds linger);

  [[nodiscard]] const AgentAddress& address() const { return address_; }

  /// Whether it ends now, because nobody else wants it.
  bool leave();

 private:
  HeldAgent(AgentAddress address, net::ControlLine line)
      : address_(std::move(address)), line_(std::move(line)) {}

  AgentAddress address_;
  net::ControlLine line_;
};

}  // namespace hither::cli
