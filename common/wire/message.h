#pragma once

#include <string_view>

namespace google::protobuf {
class MessageLite;
}

namespace safius {

// For hostile bytes. Protobuf believes the length of a nested message, and reserves up to 50 MB for
// a string in it, so this first checks that each field ends within `bytes`. That covers one level
// of nesting, and only lhashd's replies have more.
bool parse_message(std::string_view bytes, google::protobuf::MessageLite& out);

}  // namespace safius
