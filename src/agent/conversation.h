#pragma once

#include "agent/request.h"

namespace hither::agent {

struct Host {
  Context& context;
  const wire::Bulletin& bulletin;
  const Descriptor& bulletin_file;

  /// Makes the agent linger for at least that long. False if it is ending.
  std::function<bool(Duration)> stay;

  /// Whether the agent ends once this caller has hung up.
  std::function<bool()> leave;
};

/// Answers one line's requests in turn, until it hangs up or speaks out of form.
void converse(const Host& host, const Descriptor& socket, pid_t process);

}  // namespace hither::agent
