#include "server/sessions/request_times.h"

#include <cctype>

#include "metrics/server_figures.h"
#include "proto/wire.pb.h"

namespace hither::server {

metrics::Histogram& request_time(std::uint8_t verb) {
  static const auto labels = [] {
    std::array<std::string, proto::Verb_ARRAYSIZE> names;
    for (std::size_t number = 0; number < names.size(); ++number) {
      names.at(number) = proto::Verb_Name(static_cast<proto::Verb>(number));
      names.at(number).erase(0, std::string_view("VERB_").size());
      for (char& letter : names.at(number)) {
        letter = static_cast<char>(std::tolower(letter));
      }
    }
    return names;
  }();
  return metrics::server().request_time[labels.at(verb < labels.size() ? verb : 0)];
}

}  // namespace hither::server
