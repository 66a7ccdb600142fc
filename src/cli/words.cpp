#include "cli/words.h"

namespace hither::cli {

std::string_view word_for(sdk::Kind kind) {
  using enum sdk::Kind;
  switch (kind) {
    case kFile:
      return "file";
    case kFolder:
      return "folder";
    case kLink:
      return "link";
    case kOther:
      break;
  }
  return "other";
}

std::string_view word_for(sdk::Difference::What what) {
  using enum sdk::Difference::What;
  switch (what) {
    case kAdded:
      return "added";
    case kRemoved:
      return "removed";
    case kAttributes:
      return "attributes";
    case kModified:
      break;
  }
  return "modified";
}

std::string_view word_for(sdk::Event::What what) {
  using enum sdk::Event::What;
  switch (what) {
    case kCreate:
      return "create";
    case kAttributes:
      return "attributes";
    case kRemove:
      return "remove";
    case kRename:
      return "rename";
    case kExchange:
      return "exchange";
    case kMoveIn:
      return "move_in";
    case kMoveOut:
      return "move_out";
    case kPublish:
      return "publish";
    case kModify:
      break;
  }
  return "modify";
}

}  // namespace hither::cli
