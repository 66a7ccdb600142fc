#pragma once

#include <memory>
#include <string>
#include <variant>
#include <vector>

#include "base/file.h"
#include "net/connection.h"

/// Frames whose payload comes from files.
namespace hither::net {

struct FileRange {
  std::shared_ptr<const Descriptor> file;  ///< A regular file, open for reading.
  std::uint64_t offset = 0;
  std::size_t length = 0;
};

using PayloadPart = std::variant<std::string, FileRange>;

[[nodiscard]] std::size_t size_of(const PayloadPart& part);

/// Sends the frame with the parts added to its payload. The peer gets an ordinary frame. After a failure,
/// nothing has been sent: EIO if a file ends within its range, and EMSGSIZE if the frame is too large. Waits
/// for the disk, so it is not for a network thread.
///
/// Without TLS a large range goes by sendfile, after this has returned. The peer may then get bytes that were
/// written later, and if the file has shrunk meanwhile, the connection closes.
Result<void> send_with_files(Connection& connection, Frame frame, std::vector<PayloadPart> parts);

/// What a Connection also is, if it can hand a file's pages to the kernel unread.
class FileCarrier {
 public:
  virtual ~FileCarrier() = default;

  /// As Connection::send().
  virtual void send_parts(Frame frame, std::vector<PayloadPart> parts) = 0;

  /// Never changes. Unless it is true, send_parts() takes no FileRange.
  [[nodiscard]] virtual bool carries_files() const = 0;
};

}  // namespace hither::net
