#include "client/session_end.h"

#include "client/impatient_call.h"
#include "net/messages.h"

namespace hither::client {

Result<void> end_session(Core& core, Lock& lock) {
  const auto answer = std::make_shared<std::optional<bool>>();
  const bool asked = core.request(net::make_frame(proto::VERB_END_SESSION),
                                  [&core, answer](const Result<net::Frame>& reply) {
                                    *answer = reply.has_value();
                                    core.stopping = true;
                                    core.changed.notify_all();
                                  });
  core.ending = true;
  ImpatientCall call(std::chrono::seconds(5), [] { return true; });
  const bool ended = asked && core.wait(lock, call, [&] { return answer->has_value(); }) && *answer == true;
  core.stopping = true;
  core.fatal = core.fatal.value_or(Error{.message = "the session has ended"});
  if (!ended) {
    return {};
  }
  lock.unlock();
  core.janitor.finish();
  lock.lock();
  return core.journal->remove();
}

}  // namespace hither::client
