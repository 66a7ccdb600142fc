#include "audit/recorder.h"

#include "audit/backlog.h"
#include "base/bytes.h"
#include "base/text.h"

namespace hither::audit {

void Field::append_to(std::string& json) const {
  if (type_ == Type::kBytes && bytes_.empty()) {
    return;
  }
  json.append(",\"").append(key_).append("\":");
  switch (type_) {
    case Type::kBytes:
      if (!append_json_string(json, bytes_)) {
        json.append(",\"").append(key_).append("_hex\":\"").append(to_hex(bytes_)).append("\"");
      }
      break;
    case Type::kSigned:
      json += std::to_string(static_cast<std::int64_t>(number_));
      break;
    case Type::kUnsigned:
      json += std::to_string(number_);
      break;
    case Type::kTruth:
      json += number_ != 0 ? "true" : "false";
      break;
  }
}

Recorder Recorder::with(std::initializer_list<Field> fields) const {
  Recorder wider = *this;
  if (backlog_) {
    for (const Field& field : fields) {
      field.append_to(wider.shared_fields_);
    }
  }
  return wider;
}

void Recorder::record(Event event, std::span<const Field> fields) const {
  if (backlog_) {
    backlog_->add(event, shared_fields_, fields);
  }
}

}  // namespace hither::audit
