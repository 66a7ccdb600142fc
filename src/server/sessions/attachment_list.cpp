#include "server/sessions/attachment_list.h"

#include "base/log.h"

namespace hither::server {
namespace {

constexpr std::ptrdiff_t kMaximumConnectionsOfClient = 256;

}  // namespace

std::shared_ptr<Attachment> AttachmentList::add(const Link& link) {
  const std::scoped_lock lock(mutex_);
  const auto is_own = [&](const auto& one) { return one->peer().client == link->peer().client; };
  if (std::ranges::count_if(attachments_, is_own) >= kMaximumConnectionsOfClient) {
    log::warn("refused {}: its client has {} connections already; join once more for further mounts",
              link->peer().address, kMaximumConnectionsOfClient);
    link->close();
  }
  return attachments_.emplace_back(std::make_shared<Attachment>(link));
}

void AttachmentList::remove(const std::shared_ptr<Attachment>& attachment) {
  const std::scoped_lock lock(mutex_);
  attachments_.remove(attachment);
  removed_.notify_all();
}

void AttachmentList::close_all() {
  const std::scoped_lock lock(mutex_);
  for (const auto& attachment : attachments_) {
    attachment->link()->close();
  }
}

void AttachmentList::await_empty() {
  std::unique_lock lock(mutex_);
  removed_.wait(lock, [this] { return attachments_.empty(); });
}

std::vector<std::pair<std::string, Instant>> AttachmentList::uploaders() {
  const std::scoped_lock lock(mutex_);
  std::vector<std::pair<std::string, Instant>> found;
  for (const auto& attachment : attachments_) {
    if (const std::optional<Instant> heard = attachment->upload_heard()) {
      found.emplace_back(attachment->peer().client, *heard);
    }
  }
  return found;
}

}  // namespace hither::server
