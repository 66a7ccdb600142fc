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

  [[nodiscard]] bool has_ended() const;

  struct Parting {
    bool ends = false;    ///< Now, because nobody else wants it.
    std::string failure;  ///< Of anybody's writes while it was held, or empty.
  };
  Result<Parting> leave();

 private:
  HeldAgent(AgentAddress address, net::ControlLine line)
      : address_(std::move(address)), line_(std::move(line)) {}

  AgentAddress address_;
  net::ControlLine line_;
};

}  // namespace hither::cli
