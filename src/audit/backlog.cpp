#include "audit/backlog.h"

#include <array>
#include <chrono>

namespace hither::audit {

void Backlog::add(Event event, std::string_view encoded_fields, std::span<const Field> fields) {
  const std::scoped_lock lock(mutex_);
  if (lines_.size() < capacity_) {
    append(event, encoded_fields, fields);
    return;
  }
  ++dropped_in_all_;
  if (dropped_++ == 0) {
    dropping_since_.clear();
    append_time(dropping_since_);
  }
}

void Backlog::take(std::string& empty) {
  const std::scoped_lock lock(mutex_);
  if (dropped_ != 0) {
    append("audit.dropped", {}, std::array<Field, 2>{{{"count", dropped_}, {"since", dropping_since_}}});
    dropped_ = 0;
  }
  lines_.swap(empty);
}

void Backlog::append(Event event, std::string_view encoded_fields, std::span<const Field> fields) {
  lines_ += R"({"time":")";
  append_time(lines_);
  lines_.append(R"(","event":")").append(event.name()).append("\"").append(encoded_fields);
  for (const Field& field : fields) {
    field.append_to(lines_);
  }
  lines_ += "}\n";
}

void Backlog::append_time(std::string& text) {
  constexpr std::int64_t kMillion = 1'000'000;
  const std::int64_t now_us =
      std::chrono::system_clock::now().time_since_epoch() / std::chrono::microseconds(1);
  if (now_us / kMillion != second_) {
    second_ = now_us / kMillion;
    std::tm parts{};
    std::array<char, 32> written{};
    second_text_.assign(written.data(),
                        strftime(written.data(), written.size(), "%FT%T.", gmtime_r(&second_, &parts)));
  }
  // The million gives the zeros in front.
  text.append(second_text_).append(std::to_string(kMillion + now_us % kMillion), 1).append("Z");
}

}  // namespace hither::audit
