#pragma once

#include <string>

#include "base/file.h"
#include "base/result.h"
#include "net/authority.h"

namespace hither::server {

/// Where the running server of a data folder takes admin requests.
std::string admin_socket_in(const std::string& data_folder);

/// From now on a server will take the folder for its own.
Result<void> mark_as_data_folder(const std::string& path);

/// A server's folder, locked for as long as this lives. See docs/formats/folders.md.
class DataFolder {
 public:
  /// Sets up a folder that is missing or empty, and changes nothing in one that it refuses: EWOULDBLOCK if
  /// another server holds it, ENOTEMPTY if it is not a server's, ENOTSUP if it is from a newer release,
  /// ENOKEY if its authority is lost.
  static Result<DataFolder> open(const std::string& path);

  /// Absolute.
  [[nodiscard]] const std::string& path() const { return path_; }
  [[nodiscard]] const net::Authority& authority() const { return authority_; }

 private:
  DataFolder(std::string path, Descriptor lock, net::Authority authority)
      : path_(std::move(path)), lock_(std::move(lock)), authority_(std::move(authority)) {}

  std::string path_;
  Descriptor lock_;
  net::Authority authority_;
};

}  // namespace hither::server
