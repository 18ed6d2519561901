"""Confluent's own serializers and deserializers, for events whose fields are text, integers and doubles."""

import json
import uuid

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient, topic_subject_name_strategy
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONDeserializer, JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufDeserializer, ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass

KINDS = ["avro", "protobuf", "json"]
BY_TOPIC = {"subject.name.strategy": topic_subject_name_strategy}


def record(name="Event", /, **fields):
    return {"type": "record", "name": name, "fields": [{"name": n, "type": kind} for n, kind in fields.items()]}


def avro_schema(example):
    types = {str: "string", int: "long", float: "double"}
    fields = [{"name": name, "type": types[type(value)]} for name, value in example.items()]
    return json.dumps({"type": "record", "name": "Event", "fields": fields})


def json_schema(example):
    types = {str: "string", int: "integer", float: "number"}
    fields = {name: {"type": types[type(value)]} for name, value in example.items()}
    return json.dumps({"title": "Event", "type": "object", "properties": fields})


def proto_text(example):
    types = {str: "string", int: "int64", float: "double"}
    fields = (f"{types[type(value)]} {name} = {n};" for n, (name, value) in enumerate(example.items(), 1))
    return f'syntax = "proto3"; message Event {{ {" ".join(fields)} }}'


def proto_class(example):
    file, field = FileDescriptorProto(name="event.proto", syntax="proto3"), FieldDescriptorProto
    types = {str: field.TYPE_STRING, int: field.TYPE_INT64, float: field.TYPE_DOUBLE}
    message = file.message_type.add(name="Event")
    for n, (name, value) in enumerate(example.items(), 1):
        message.field.add(name=name, number=n, type=types[type(value)], label=field.LABEL_OPTIONAL)
    return GetMessageClass(DescriptorPool().AddSerializedFile(file.SerializeToString()).message_types_by_name["Event"])


class Serde:
    """For events shaped like `example`, or of an Avro `schema`. Writing the first registers the schema."""

    def __init__(self, url, kind, example, schema=None):
        self.client, self.kind, self.fields = SchemaRegistryClient({"url": url}), kind, list(example)
        self.context = SerializationContext(f"t-{uuid.uuid4().hex[:12]}", MessageField.VALUE)
        if kind == "avro":
            self.serializer = AvroSerializer(
                self.client, json.dumps(schema) if schema else avro_schema(example), conf=BY_TOPIC
            )
            self.deserializer = AvroDeserializer(self.client)
        elif kind == "json":
            self.serializer = JSONSerializer(Schema(json_schema(example), "JSON"), self.client, conf=BY_TOPIC)
            self.deserializer = JSONDeserializer(None, schema_registry_client=self.client)
        else:
            self.message = proto_class(example)
            self.serializer = ProtobufSerializer(self.message, self.client, conf=BY_TOPIC)
            self.deserializer = ProtobufDeserializer(self.message)

    def write(self, event):
        return self.serializer(self.message(**event) if self.kind == "protobuf" else event, self.context)

    def read(self, value):
        event = self.deserializer(value, self.context)
        return {name: getattr(event, name) for name in self.fields} if self.kind == "protobuf" else event
