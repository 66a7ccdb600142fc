#pragma once

#include <span>
#include <string_view>

#include "base/file.h"
#include "base/result.h"

namespace hither::agent {

/// A blocking Unix stream socket that also carries descriptors. One thread sends and receives.
class Line {
 public:
  explicit Line(const Descriptor& socket) : socket_(socket) {}

  Result<void> send(std::string_view head, std::string_view data = {}, const Descriptor& attached = {});

  /// Fills `into`. ECONNRESET once the other end has hung up.
  Result<void> receive(std::span<char> into, Descriptor* attached = nullptr);

  /// Yields and looks that often, and then sleeps. A sleep in receive() would also end when a reply is taken.
  void await_input(int looks) const;

  // From any thread.
  [[nodiscard]] bool hung_up() const;
  [[nodiscard]] bool has_input() const;

 private:
  const Descriptor& socket_;
};

}  // namespace hither::agent
