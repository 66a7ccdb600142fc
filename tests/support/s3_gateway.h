#pragma once

#include <sys/types.h>

#include <memory>
#include <string>
#include <vector>

#include "base/file.h"
#include "support/temp_folder.h"

namespace hither {

namespace s3 {
class Client;
}

/// The AWS_* variables, as NAME=VALUE, for the gateway's keys at `endpoint`. They override all that a
/// developer's own environment could add, and name no other host.
[[nodiscard]] std::vector<std::string> s3_environment(const std::string& endpoint);

/// Ceph's S3 gateway on loopback, with one empty bucket, run by scripts/s3-server. It takes seconds to start,
/// and ends with this object or this process. Any failure ends the test. Thread-safe.
class S3Gateway {
 public:
  static constexpr const char* kBucket = "hither-test";
  static constexpr const char* kAccessKey = "testaccesskey";
  static constexpr const char* kSecretKey = "testsecretkey";

  S3Gateway();
  S3Gateway(const S3Gateway&) = delete;
  S3Gateway& operator=(const S3Gateway&) = delete;
  ~S3Gateway();

  /// http://127.0.0.1:PORT
  [[nodiscard]] const std::string& endpoint() const { return endpoint_; }

  /// For a command, or for S3Options::environment.
  [[nodiscard]] std::vector<std::string> environment() const { return s3_environment(endpoint_); }

  /// For --objects.
  [[nodiscard]] static std::string url(const std::string& prefix = "data") {
    return std::string("s3://") + kBucket + "/" + prefix;
  }

  /// The whole keys that start with `prefix`, sorted. An object's key is PREFIX/SUB_PREFIX/NAME.
  [[nodiscard]] std::vector<std::string> list(const std::string& prefix = "") const;
  [[nodiscard]] std::string read(const std::string& key) const;

  /// Makes the object, or overwrites it.
  void write(const std::string& key, const std::string& bytes) const;
  void remove(const std::string& key) const;

 private:
  void start();
  void stop();

  TempFolder folder_;
  Descriptor lifeline_;
  pid_t script_ = 0;
  std::string endpoint_;
  std::unique_ptr<s3::Client> client_;
};

}  // namespace hither
