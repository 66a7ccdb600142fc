#pragma once

#include <functional>
#include <string>

namespace hither::e2e {

/// What a process serves with --metrics.
class MetricsEndpoint {
 public:
  /// Waits for the process to say where it is. Of several starts in the log, the last counts.
  explicit MetricsEndpoint(const std::function<std::string()>& log);

  [[nodiscard]] const std::string& address() const { return address_; }
  [[nodiscard]] std::string page() const;

  /// The body, and then the status.
  [[nodiscard]] std::string health() const;

  /// Of the sample with this name and these labels, less "hither_". -1 if there is none.
  [[nodiscard]] double operator[](const std::string& sample) const;

  /// For what is counted just after its reply has left.
  void await_value(const std::string& sample, double value) const;
  void await_positive(const std::string& sample) const;

 private:
  std::string address_;
};

}  // namespace hither::e2e
