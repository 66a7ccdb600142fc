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
  /// another server holds it, ENOTEMPTY if it is not a server's, ENOTSUP if it is from a newer release.
  static Result<DataFolder> open(const std::string& path);

  /// Absolute.
  [[nodiscard]] const std::string& path() const { return path_; }

  /// Of a server that keeps its own. Makes it the first time. ENOKEY if it is lost.
  [[nodiscard]] Result<net::Authority> open_authority() const;

  /// What a cluster knows this folder's server by. Makes it the first time.
  [[nodiscard]] Result<std::string> server_id() const;

  /// Two servers that give the same cannot be running at once. A copy of the folder gives another.
  [[nodiscard]] std::string lock_name() const;

 private:
  DataFolder(std::string path, Descriptor lock) : path_(std::move(path)), lock_(std::move(lock)) {}

  std::string path_;
  Descriptor lock_;
};

}  // namespace hither::server
