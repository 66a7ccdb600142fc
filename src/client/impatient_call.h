#pragma once

#include <functional>

#include "base/clock.h"
#include "client/call.h"

namespace hither::client {

/// Gives up once `patience` has passed while `waiting_in_vain()` held.
class ImpatientCall final : public Call {
 public:
  ImpatientCall(Duration patience, std::function<bool()> waiting_in_vain)
      : patience_(patience), waiting_in_vain_(std::move(waiting_in_vain)) {}

  bool interrupted(bool /*any_signal*/) override {
    since_ = waiting_in_vain_() ? since_ : BootClock::now();
    return BootClock::now() > since_ + patience_;
  }

 private:
  Duration patience_;
  std::function<bool()> waiting_in_vain_;
  Instant since_ = BootClock::now();
};

}  // namespace hither::client
