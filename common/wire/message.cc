#include "common/wire/message.h"

#include <google/protobuf/io/coded_stream.h>
#include <google/protobuf/message_lite.h>
#include <google/protobuf/wire_format_lite.h>

#include "common/bytes.h"

namespace safius {

bool parse_message(std::string_view bytes, google::protobuf::MessageLite& out) {
  const int size = static_cast<int>(bytes.size());
  google::protobuf::io::CodedInputStream fields(bytes_of(bytes).data(), size);
  return google::protobuf::internal::WireFormatLite::SkipMessage(&fields) &&
         fields.ConsumedEntireMessage() && out.ParseFromArray(bytes.data(), size);
}

}  // namespace safius
