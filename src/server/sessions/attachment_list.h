#pragma once

#include <condition_variable>
#include <list>
#include <mutex>
#include <string>
#include <vector>

#include "server/sessions/attachment.h"

namespace hither::server {

/// The connections that one volume has. Thread-safe.
class AttachmentList {
 public:
  /// Closes the connection if its client has too many. It is listed all the same, until remove().
  std::shared_ptr<Attachment> add(const Link& link);

  /// The last thing to do when it has closed, since the volume may then be destroyed.
  void remove(const std::shared_ptr<Attachment>& attachment);

  void close_all();
  void await_empty();

  /// The clients that were last heard in an upload, and when. One chunk can take a slow link longer than a
  /// lease, so even a part of one counts as progress.
  std::vector<std::pair<std::string, Instant>> uploaders();

 private:
  std::mutex mutex_;
  std::condition_variable removed_;
  std::list<std::shared_ptr<Attachment>> attachments_;
};

}  // namespace hither::server
