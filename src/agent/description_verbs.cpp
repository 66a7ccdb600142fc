// The verbs that are about an open description, and not about the content behind it.
#include <fcntl.h>

#include "agent/request.h"

namespace hither::agent::verbs {

Result<Answer> identify(Request& request) {
  HITHER_ASSIGN(const DescriptionRef description, request.context.descriptions.identify(request.attached));
  return Answer{.value = static_cast<std::int64_t>(description->number),
                .kind = description->kind(request.head.flags != 0)};
}

Result<Answer> get_flags(Request& request) {
  HITHER_ASSIGN(const DescriptionRef description, request.description());
  return Answer{.value = description->flags};
}

Result<Answer> set_flags(Request& request) {
  constexpr int kSettable = O_APPEND | O_NONBLOCK | O_DIRECT | O_NOATIME | O_ASYNC;
  HITHER_ASSIGN(const DescriptionRef description, request.description());
  const int flags = static_cast<int>(request.head.flags) & kSettable;
  const std::scoped_lock lock(description->mutex);
  description->flags = (description->flags & ~kSettable) | flags;
  if (description->exposure && description->may_write() && (flags & O_APPEND) == 0) {
    description->file->allow_overwrites(*description->exposure, false);
  }
  if (description->exposed) {
    fcntl(description->exposed.get(), F_SETFL, flags & (O_APPEND | O_NONBLOCK));
  }
  return Answer();
}

Result<Answer> expose(Request& request) {
  HITHER_ASSIGN(const DescriptionRef description, request.description());
  if (!description->file) {
    return fail(ENODEV);
  }
  HITHER_ASSIGN(Descriptor exposed, request.context.descriptions.expose(request, *description));
  const std::scoped_lock lock(description->mutex);
  if (request.head.flags != 0 && description->exposure && description->may_write()) {
    description->file->allow_overwrites(*description->exposure, true);
  }
  return Answer{.value = static_cast<std::int64_t>(description->number),
                .kind = description->kind(false),
                .attached = std::move(exposed)};
}

Result<Answer> refresh(Request& request) {
  HITHER_ASSIGN(const DescriptionRef description, request.description());
  const std::scoped_lock lock(description->mutex);
  if (!description->exposure) {
    return Answer();
  }
  return done(
      description->file->refresh(description->access(request.core, request), *description->exposure, false));
}

Result<Answer> close(Request& request) {
  const Result<DescriptionRef> description = request.description();
  if (!description) {
    return description.error().code == EBADF ? Result<Answer>(Answer())
                                             : fail(description.error());  // A sweep came first.
  }
  return done(request.context.descriptions.close(request, *description, request.caller.process));
}

}  // namespace hither::agent::verbs
