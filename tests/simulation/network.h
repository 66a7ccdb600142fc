#pragma once

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "net/connection.h"
#include "simulation/sabotage.h"
#include "simulation/scheduler.h"

namespace hither::simulation {

/// Where the server takes connections.
struct Port {
  Process* process = nullptr;  ///< Null while nothing listens.
  std::function<void(std::shared_ptr<net::Connection>)> accept;
};

/// The way between one client machine and the server. As with TCP, each connection delivers its frames in
/// order, however late, and loses them only from some point on.
class Path {
 public:
  Path(std::string client, const Port& port);
  Path(const Path&) = delete;
  Path& operator=(const Path&) = delete;

  Result<std::shared_ptr<net::Connection>> dial();

  /// Nothing passes for that long, and nobody is told.
  void cut(Duration time);

  /// The connections so far carry nothing more, and their ends learn of it only by a time-out.
  void sever();

  /// They lose some of what is on its way, and both ends are told.
  void reset();
  void reset_one();

  Sabotage sabotage = Sabotage::kNone;

 private:
  class End;

  [[nodiscard]] Duration delay() const;

  const std::string client_;
  const Port& port_;
  const Duration latency_;
  Instant cut_until_;
  std::vector<std::shared_ptr<End>> ends_;
};

}  // namespace hither::simulation
